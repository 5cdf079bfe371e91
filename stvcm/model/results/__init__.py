"""`Fit`, with its tables and its summary."""
