"""Models of correlated errors, and the whitening that makes such errors independent."""
