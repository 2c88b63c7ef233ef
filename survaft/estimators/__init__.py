"""Each model's mathematics, on arrays."""
