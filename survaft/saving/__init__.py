"""The saved format: results as JSON and arrays, under a schema that names no class."""
