"""Products with the model matrix, which is never formed. Nothing here knows of statistics."""
