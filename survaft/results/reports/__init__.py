"""What a clinical paper asks of one fit, beyond its coefficients."""
