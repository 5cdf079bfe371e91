"""Bundled data sets, and simulators whose truth is known."""

from stvcm.datasets.bundled import (
    load_baltimore,
    load_carolinas,
    load_carolinas_adjacency,
    load_flights_daily,
    load_flights_monthly,
    load_flights_weather,
    load_geodanet,
    load_lucas_houses,
    load_us_counties,
    load_us_county_adjacency,
)
from stvcm.datasets.panel import simulate_panel

__all__ = [
    "load_baltimore",
    "load_carolinas",
    "load_carolinas_adjacency",
    "load_flights_daily",
    "load_flights_monthly",
    "load_flights_weather",
    "load_geodanet",
    "load_lucas_houses",
    "load_us_counties",
    "load_us_county_adjacency",
    "simulate_panel",
]
