"""The mixed-model equations, and their factorization for each structure that G can have."""
