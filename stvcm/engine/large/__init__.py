"""Shortcuts for a model with hundreds of columns. They leave its answer as it is."""
