"""Ways to work with the cells' covariance V. They differ in speed, and two of them approximate."""
