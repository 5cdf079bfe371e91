"""Knots and bases, and their rotation to columns with a diagonal penalty."""
