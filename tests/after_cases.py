"""Models whose terms, posterior, residuals and AIC are compared with mgcv's."""

from gam_cases import CASES as FITS
from gam_cases import Case, flights, houses

# With the term that mgcv leaves out, as it labels it.
CASES = {
    "defaults": (FITS["defaults"], "s(x,y)"),
    "weights": (houses("rooms * age + s(x, y)", weights="w"), "rooms:age"),
    "no intercept": (houses("0 + rooms + s(sqft) + lot"), "lot"),
    "ml": (FITS["ml"], "s(sqft)"),
    "te": (houses("lot + te(x, y)"), "(Intercept)"),
    "ti": (FITS["ti"], "ti(x,y)"),
    "by a number": (FITS["by a number"], "s(age):lot"),
    "by a factor": (FITS["by a factor"], "s(sqft):roomsb"),
    "re": (FITS["re"], "s(dest)"),
    "re slope": (FITS["re slope"], "s(carrier,km)"),
    "fs": (FITS["fs"], "s(month,carrier)"),
    "sz": (FITS["sz shared"], "s(carrier,month)"),
    "id": (FITS["id of levels"], "carrier"),
    "sp": (FITS["sp"], "s(age)"),
    "cubic": (flights('s(month, bs="cr") + s(km, bs="cr")'), "s(km)"),
    "binary": (Case("flights", "late ~ s(month) + s(km)", {"family": "binomial"}), "s(km)"),
    "counts": (
        Case(
            "houses",
            "round(age) ~ offset(lot / 4) + s(x, y, k=12) + s(sqft)",
            {"family": "poisson"},
        ),
        "s(sqft)",
    ),
    "gamma": (Case("houses", "price ~ sqft + s(age) + s(x, y)", {"family": "gamma"}), "s(x,y)"),
}
