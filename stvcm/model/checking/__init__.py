"""Whether a model suits its data: its residuals, and the size of its bases."""
