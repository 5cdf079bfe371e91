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
    load_outlines,
    load_us_counties,
    load_us_county_adjacency,
)
from stvcm.datasets.counts import simulate_counts
from stvcm.datasets.land_use import simulate_land_use
from stvcm.datasets.mixed_frequency import simulate_mixed_frequency
from stvcm.datasets.panel import simulate_panel
from stvcm.datasets.state import simulate_state

__all__ = [
    "load_baltimore",
    "load_carolinas",
    "load_carolinas_adjacency",
    "load_flights_daily",
    "load_flights_monthly",
    "load_flights_weather",
    "load_geodanet",
    "load_lucas_houses",
    "load_outlines",
    "load_us_counties",
    "load_us_county_adjacency",
    "simulate_counts",
    "simulate_land_use",
    "simulate_mixed_frequency",
    "simulate_panel",
    "simulate_state",
]
