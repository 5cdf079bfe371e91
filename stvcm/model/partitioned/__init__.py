"""A table in many partitions, which is never gathered."""
