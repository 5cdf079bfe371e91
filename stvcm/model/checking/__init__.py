"""Whether a model suits its data: residuals, the size of its bases, and placebos."""
