"""Link functions, by their names in statsmodels and in R."""

from __future__ import annotations

from functools import cache
from typing import Any

# These keep the data's units: the mean is eta to this power.
POWERS = {"Identity": 1.0, "Sqrt": 2.0, "InversePower": -1.0, "InverseSquared": -0.5}
LINKS = ("Log", "Logit", "Probit", "CLogLog", "LogLog", "Cauchy", "LogC", *POWERS)
R_LINKS = {
    "identity": "Identity",
    "log": "Log",
    "logit": "Logit",
    "probit": "Probit",
    "cloglog": "CLogLog",
    "cauchit": "Cauchy",
    "sqrt": "Sqrt",
    "inverse": "InversePower",
    "1/mu^2": "InverseSquared",
    "power(0)": "Log",
    "power(0.5)": "Sqrt",
    "power(1)": "Identity",
}


def link_name(link: Any) -> str:
    """The name of a statsmodels link."""
    for name in LINKS:
        if name.lower() == type(link).__name__.lower().replace("_", ""):
            return name
    raise ValueError(
        f"The link {type(link).__name__} is not supported: use one of {', '.join(LINKS)} from "
        "statsmodels.api.families.links."
    )


@cache
def link_function(name: str) -> Any:
    from statsmodels.genmod.families import links

    return getattr(links, name)()
