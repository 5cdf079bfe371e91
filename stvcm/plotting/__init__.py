"""Drawing that every method shares. No statistics are computed here."""
