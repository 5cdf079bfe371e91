"""The steps of `stvcm.fit`: check the request, prepare the table, estimate."""
