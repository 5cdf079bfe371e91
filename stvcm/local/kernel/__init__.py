"""Kernel regression: at each focal point, a fit in which nearer rows have more weight."""
