"""A fit's pictures."""
