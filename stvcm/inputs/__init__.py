"""Checks of tables, columns, times, coordinates and adjacency, shared by every entry point."""
