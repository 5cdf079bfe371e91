"""Bands, shapes, tests and checks, as functions of arrays."""
