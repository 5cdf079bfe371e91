"""Fitting by restricted likelihood: arrays in, a frozen record out."""
