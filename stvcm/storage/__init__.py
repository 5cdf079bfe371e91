"""Saved results, and the migrations that keep older files opening."""
