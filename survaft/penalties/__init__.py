"""Penalties. They know nothing of losses."""
