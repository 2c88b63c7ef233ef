"""Drawing, from plain tables and arrays. Each function returns its axes."""
