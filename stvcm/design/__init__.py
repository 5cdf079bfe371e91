"""From terms and data to the model's columns and their cross-products."""
