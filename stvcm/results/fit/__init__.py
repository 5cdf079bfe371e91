"""The result of `stvcm.fit`: its tables, bands, tests, checks and plots."""
