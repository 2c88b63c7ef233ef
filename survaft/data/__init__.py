"""From formulas, frames and arrays to a validated sample."""
