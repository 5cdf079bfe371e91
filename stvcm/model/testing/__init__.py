"""Likelihood ratio tests, placebo tests, and comparisons of fits."""
