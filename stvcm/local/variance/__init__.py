"""The model of Páez (2006): seen from each focal point, the noise changes with distance."""
