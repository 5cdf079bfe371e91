"""A coefficient as a function of time and place: its values, grids and bands."""
