"""From the arguments of `fit` or `gam`, and a table, to a fitted model."""
