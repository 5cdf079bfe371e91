"""Loaders of the bundled data sets. The README beside the files gives credit and licences."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from stvcm.errors import check_choice

# A wheel carries the files inside the package; a checkout keeps them at its root.
_PACKAGED = Path(__file__).parent / "data"
_FOLDER = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[2] / "data"


def _read(stem: str, text: tuple[str, ...] = (), date: str | None = None) -> pd.DataFrame:
    return pd.read_csv(
        _FOLDER / f"{stem}.csv",
        dtype=dict.fromkeys(text, str),
        parse_dates=[date] if date else None,
    )


def load_carolinas() -> pd.DataFrame:
    """Income, population and murders in 140 counties of the Carolinas, yearly 1980-1996.

    Returns
    -------
    DataFrame
        The columns of `load_us_counties`, and `expected`: the murders that a county would
        have at the rate of the whole table.

    Examples
    --------
    >>> load_carolinas().shape
    (2380, 18)
    """
    return _read("carolinas_panel", text=("fips",))


def load_carolinas_adjacency() -> pd.DataFrame:
    """The pairs of counties in `load_carolinas` that touch, as codes `from` and `to`.

    Examples
    --------
    >>> load_carolinas_adjacency().iloc[0].tolist()
    ['37001', '37033']
    """
    return _read("carolinas_adjacency", text=("from", "to"))


def load_us_counties() -> pd.DataFrame:
    """Income, population and murders in 2,187 US counties, yearly 1980-1996.

    Returns
    -------
    DataFrame
        `fips` (text), `county`, `state`; the centroid as `lon`, `lat` and as `x_km`, `y_km`;
        `year`; `income`, `income_support` and `unemp_insurance` in real dollars per head;
        `population`, `density`, `pct_black`, `pct_age10_19`, `pct_age20_29` and `murders`.

    Examples
    --------
    >>> load_us_counties().shape
    (37179, 17)
    """
    points = _read("us_county_points", text=("fips",))
    return points.merge(_read("us_county_panel", text=("fips",)), on="fips", validate="1:m")


def load_us_county_adjacency() -> pd.DataFrame:
    """The pairs of counties in `load_us_counties` that touch, as codes `from` and `to`.

    Six counties touch no other in the set, and so do not appear.

    Examples
    --------
    >>> load_us_county_adjacency().iloc[0].tolist()
    ['01001', '01021']
    """
    return _read("us_county_adjacency", text=("from", "to"))


def load_outlines(region: str = "us", level: str = "county") -> pd.DataFrame:
    """Simplified boundaries for the bundled counties, to pass to a map as ``polygons=``.

    Parameters
    ----------
    region : {"us", "carolinas"}
        The contiguous United States, or North and South Carolina. Counties that the data lack
        are included, so that a map has no holes.
    level : {"county", "state"}

    Returns
    -------
    DataFrame
        `fips` (text), `name`, `state` (its postal code), and the outline as well-known text,
        `wkt`, in the coordinates of `x_km` and `y_km`. A county of `load_us_counties` also has
        its `lon`, `lat`, `x_km` and `y_km` from there, by which a map finds it.

    Examples
    --------
    >>> south = load_outlines("carolinas").query("state == 'SC'")
    >>> len(south), south["name"].iloc[0]
    (46, 'Abbeville')
    """
    check_choice("region", region, ("us", "carolinas"))
    check_choice("level", level, ("county", "state"))
    table = pd.read_csv(_FOLDER / "us_outlines.csv.gz", dtype=str)
    if region == "carolinas":
        table = table[table["state"].isin(["NC", "SC"])]
    if level == "state":
        return table[table["fips"].str.len() == 2].reset_index(drop=True)
    points = _read("us_county_points", text=("fips",)).drop(columns=["county", "state"])
    return table[table["fips"].str.len() == 5].merge(points, on="fips", how="left")


def load_flights_daily() -> pd.DataFrame:
    """Daily departure delays in 2013 for 26 pairs of New York airport and airline.

    Returns
    -------
    DataFrame
        `origin`, `carrier`, `date`, the numbers of flights `scheduled` and `departed`, and
        their mean `dep_delay` in minutes.

    Examples
    --------
    >>> load_flights_daily().shape
    (9490, 6)
    """
    return _read("flights_daily", date="date")


def load_flights_weather() -> pd.DataFrame:
    """Hourly weather in 2013 at the three airports of `load_flights_daily`.

    Returns
    -------
    DataFrame
        `origin`, `date`, `hour` (0-23), `temp` (Fahrenheit), `humid` (percent), `wind_speed`
        (mph), `precip` (inches) and `visib` (miles). An hour without a reading is NaN.

    Examples
    --------
    >>> load_flights_weather().shape
    (26280, 8)
    """
    return _read("flights_weather_hourly", date="date")


def load_flights_monthly() -> pd.DataFrame:
    """Flights from New York in 2013 by airline, destination and month; an unbalanced panel.

    Returns
    -------
    DataFrame
        `carrier`, `dest`, `month`, `flights`; mean `arr_delay`, `dep_delay` and `air_time` in
        minutes and `distance` in miles; the destination's `lon` and `lat`.

    Examples
    --------
    >>> load_flights_monthly().shape
    (2577, 10)
    """
    return _read("flights_carrier_dest_month")


def load_lucas_houses() -> pd.DataFrame:
    """House sales in Lucas County, Ohio, 1993-1998, at scattered places and dates.

    Returns
    -------
    DataFrame
        `x`, `y` (metres), `sale_date`, `price` (dollars), `living_area`, `lot_size`,
        `year_built`, `beds`, `baths`, the labels `stories` and `wall`, and `attached_garage` (0/1).

    Examples
    --------
    >>> load_lucas_houses().shape
    (25357, 12)
    """
    return _read("lucas_houses", date="sale_date")


def load_baltimore() -> pd.DataFrame:
    """House sales in Baltimore, 1978.

    Returns
    -------
    DataFrame
        `station`, `price`, `nroom`, `nbath`, `nstor`, `gar`, `bment`, `age`, `lotsz`, `sqft`;
        the 0/1 columns `dwell`, `patio`, `firepl`, `ac` and `citcou`; planar `x` and `y`.

    Examples
    --------
    >>> load_baltimore().shape
    (211, 17)
    """
    return _read("baltimore_houses")


def load_geodanet() -> dict[str, pd.DataFrame]:
    """Streets, schools and blocks of a part of Mesa, Arizona, in metres (EPSG:26912).

    Returns
    -------
    dict of DataFrame
        "nodes" (`node`, `x`, `y`), "edges" (`from`, `to`, `length_m`, `wkt`),
        "schools" (`site`, `x`, `y`) and "blocks" (`block`, `area_m2`, `wkt`).

    Examples
    --------
    >>> {name: len(table) for name, table in load_geodanet().items()}
    {'nodes': 107, 'edges': 180, 'schools': 8, 'blocks': 74}
    """
    return {part: _read(f"geodanet_{part}") for part in ("nodes", "edges", "schools", "blocks")}
