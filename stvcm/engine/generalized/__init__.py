"""Responses that are not Gaussian: Laplace's approximation, and a family's own parameters."""
