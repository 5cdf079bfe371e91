"""Summaries and tables that every method shares. No statistics are computed here."""
