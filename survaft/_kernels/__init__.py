"""Compiled loops. They see arrays only, and release the GIL."""
