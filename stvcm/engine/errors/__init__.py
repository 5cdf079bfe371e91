"""Correlated errors: generalized least squares, inside a search for the errors' parameters."""
