"""What `fit` refuses or warns of, and that the message names the cause."""

import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stvcm
from stvcm import DataError, FormulaError, ModelWarning
from stvcm.datasets import simulate_panel

DATA = simulate_panel(30, 6, 2)
DATA["count"] = np.random.default_rng(0).poisson(3, len(DATA))
DATA["yes"] = DATA["count"] > 2
FIRST = DATA.index == 0
POISSON, BINOMIAL = {"family": "poisson"}, {"family": "binomial"}
SERIES = {"ar1": (["tract", "provider"], "t")}
CHAIN = [(i, i + 1) for i in range(29)]


@pytest.mark.parametrize(
    ("formula", "columns", "options", "message"),
    [
        ("access ~ s(t, k=9)", {}, {}, r"s\(t\) cannot be built.*k <= 6"),
        ("access ~ s(t, k=2)", {}, {}, "k >= 3"),
        ("access ~ s(z)", {"z": DATA["t"] % 2}, {}, "at least 3 distinct values"),
        ("access ~ s(z)", {"z": 1.0}, {}, "'z' is constant"),
        ("access ~ z * s(t)", {"z": 1.0}, {}, "'z' is constant"),
        ("z ~ s(t)", {"z": 1.0}, {}, "'z' is constant"),
        ("access ~ s(x, z)", {"z": 2 * DATA["x"]}, {}, "on one line"),
        ("access ~ s(provider)", {}, {}, "holds labels"),
        ("access ~ z * s(t)", {"z": np.where(FIRST, np.inf, DATA["x"])}, {}, "'z' is infinite"),
        ("access ~ z", {"z": [f"{v:.1f}".replace(".", ",") for v in DATA["x"]]}, {}, "decimal"),
        ("access ~ s(z)", {"z": np.where(FIRST, "N/A", DATA["x"].astype(str))}, {}, "N/A"),
        ("z ~ s(t)", {"z": [f"${v:,.0f}" for v in DATA["x"] * 99]}, {}, r"\$"),
        ("access ~ z", {"z": DATA["x"].mask(FIRST)}, {"missing": "raise"}, r"1 of 360 rows.*z: 1"),
        ("access ~ z", {"z": np.nan}, {}, "No complete row"),
        ("access ~ s(t)", {}, {"weights": "black"}, "'black' is negative"),
        ("access ~ s(t)", {}, {"weights": [1, 2]}, "one value for each of the 360 rows"),
        ("access ~ s(t)", {}, {"weights": np.zeros(360)}, "weight zero"),
        ("access ~ s(t)", {}, {"knots": {"year": [1, 2, 3]}}, "key 'year'.*'t'"),
        ("access ~ s(t)", {}, {"knots": {"t": [0, 0.5, 1]}}, "outside the data's range"),
        ("access ~ s(t, k=5)", {}, {"knots": {"t": [1996, 1998, 2001]}}, "does not match"),
        ("access ~ s(t)", {}, {"coords": ("x", "y")}, "no smooth uses it"),
        ("access ~ s(x, y)", {}, {"lonlat": True}, "degrees|latitude"),
        ("access ~ s(t) | z", {"z": "a"}, {}, "only one"),
        ("access ~ s(t) | z", {"z": DATA.index}, {}, "one group a row"),
        ("access ~ s(t) | provider", {}, {"group_variance": "separate"}, "equal and opposite"),
        ("access ~ s(t)", {}, {"group_variance": "separate"}, "formula has none"),
        ("access ~ (1 | z)", {"z": DATA.index}, {}, "a level for every row"),
        ("access ~ (1 | z)", {"z": "a"}, {}, "needs several levels"),
        ("z ~ s(t)", {"z": DATA["count"] - 1}, POISSON, "'z' is negative"),
        ("z ~ s(t)", {"z": DATA["count"] / 2}, POISSON, "'z' is fractional.*offset"),
        ("count ~ offset(log(z))", {"z": 1.0 * ~FIRST}, POISSON, "exposure of zero"),
        ("count ~ s(t)", {}, BINOMIAL, "outside 0 to 1"),
        ("z ~ s(t)", {"z": DATA["count"] / 20}, BINOMIAL, "without trials"),
        ("count ~ s(t)", {}, {"family": "gamma"}, "zero or negative"),
        ("yes ~ s(t) + count", {}, BINOMIAL, "Separation.*count"),
        ("yes ~ s(t) + z", {"z": DATA["count"] > 6}, {"family": "probit"}, "Separation.*z"),
        ("count ~ s(t) + z", {"z": DATA["count"] == 0}, POISSON, "Separation.*z.*always 0"),
        ("access ~ s(t)", {}, {"ar1": ("tract", "t")}, "one row for each unit and time"),
        ("access ~ s(t)", {}, {"ar1": ("access", "t")}, "needs repeated measures"),
        ("access ~ s(t)", {}, {"ar1": ("county", "t")}, "no column 'county'"),
        ("count ~ s(t)", {}, POISSON | SERIES, "ar1= describes Gaussian errors"),
        ("count ~ s(t)", {}, POISSON | {"backend": "statsmodels"}, "MixedLM cannot fit"),
        ("access ~ s(t)", {}, {"adjacency": CHAIN}, "no smooth uses it"),
        ("access ~ s(z, bs='mrf')", {"z": DATA["tract"] + 5}, {"adjacency": CHAIN}, "30, 31"),
    ],
)
def test_data_errors(formula, columns, options, message):
    with pytest.raises(DataError, match=message):
        stvcm.fit(formula, DATA.assign(**columns), **options)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("access ~ s(t) + incme", r"Did you mean 'income'\?\n.*\n +\^{5}"),
        ("access ~ s(t, bs='tps')", "Did you mean 'tp'"),
        ("access ~ s(x, y, bs='cr')", "smooths one variable"),
        ("access ~ s(tract, bs='mrf')", "pass adjacency="),
    ],
)
def test_formula_errors(formula, message):
    with pytest.raises(FormulaError, match=message):
        stvcm.fit(formula, DATA)


@pytest.mark.parametrize("option", ["family", "method", "backend", "missing", "group_variance"])
def test_a_wrong_choice_lists_the_right_ones(option):
    with pytest.raises(ValueError, match=f"{option}='nope'.*'"):
        stvcm.fit("access ~ s(t)", DATA, **{option: "nope"})


@pytest.mark.parametrize(
    ("rows", "message"), [(0, "empty"), (2, "too few rows"), (4, "too few rows")]
)
def test_too_few_rows(rows, message):
    with pytest.raises(DataError, match=message):
        stvcm.fit("access ~ income + black + s(t)", DATA.head(rows))


def test_a_default_k_shrinks():
    assert stvcm.fit("access ~ s(t)", DATA).mixed_model().Z["s(t)"].shape[1] == 4


def test_a_model_too_large_for_memory_is_refused():
    data = simulate_panel(4000, 50)
    with pytest.raises(DataError, match=r"too large.*GB.*ti\(t,x,y\).*Lower"):
        stvcm.fit("access ~ income * (s(t, k=50) + s(x, y, k=4000) + ti(t, x, y))", data)


def test_aliased_columns_are_named_and_left_out():
    with pytest.warns(ModelWarning, match="Aliased.*z; it follows from income, black"):
        fit = stvcm.fit(
            "access ~ income + black + z + s(t)", DATA.assign(z=DATA.eval("income-black"))
        )
    assert np.isnan(fit.params["z"])
    assert_allclose(
        fit.fittedvalues, stvcm.fit("access ~ income + black + s(t)", DATA).fittedvalues
    )


def test_one_mask_covers_every_column():
    holes = {"income": 0, "t": 7, "provider": 20, "access": 30}
    holed = DATA.assign(**{c: DATA[c].mask(DATA.index == i) for c, i in holes.items()})
    formula = "access ~ scale(income) * s(t) | provider"
    with pytest.warns(ModelWarning, match="Dropped 4 of 360"):
        fit = stvcm.fit(formula, holed)
    assert list(fit.fittedvalues.index[fit.fittedvalues.isna()]) == [0, 7, 20, 30]
    assert list(fit.predict(holed).index[fit.predict(holed).isna()]) == [0, 7, 20]
    assert_allclose(fit.fittedvalues.dropna(), stvcm.fit(formula, holed.dropna()).fittedvalues)
    assert "Dropped 4 of 360" in str(fit.summary())


@pytest.mark.parametrize(
    ("values", "family", "message"),
    [
        (DATA["count"] ** 2, "poisson", "Overdispersion.*negative_binomial"),
        (DATA["count"].clip(2, 4), "negative_binomial", "no overdispersion"),
        (2 * DATA["income"] + DATA["t"], "gaussian", "almost exactly"),
    ],
)
def test_doubtful_fits_warn(values, family, message):
    with pytest.warns(ModelWarning, match=message):
        stvcm.fit("z ~ income + s(t)", DATA.assign(z=values), family=family)


SAVED = DATA[["t", "access", "income", "provider"]].assign(
    t=lambda d: d["t"].astype(str) + "-01-15"
)
TEXT = SAVED.to_csv(index=False)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\ufeff" + TEXT, None),
        (TEXT.replace(",", " , "), None),
        (TEXT.replace("\n", "\r\n") + ",,,\r\n,,,\r\n", None),
        (TEXT.replace("-01-15", "/01/15"), None),
        (SAVED.assign(t="15 Jan " + SAVED["t"].str[:4]).to_csv(index=False), None),
        (SAVED.assign(t="05/01/" + SAVED["t"].str[:4]).to_csv(index=False), "to_datetime"),
        (SAVED.to_csv(index=False, sep=";"), "semicolons"),
        (SAVED.to_csv(index=False, decimal=","), "decimal"),
        (SAVED.rename(columns=str.upper).to_csv(index=False), "match in case"),
        ("Access by year,,,\n" + TEXT, "skiprows"),
    ],
    ids=range(10),
)
@pytest.mark.filterwarnings("ignore:Dropped 2 of")
def test_files_as_people_save_them(text, message):
    formula, table = "access ~ income * s(t) | provider", pd.read_csv(io.StringIO(text))
    if message:
        with pytest.raises(ValueError, match=message):
            stvcm.fit(formula, table)
    else:
        expected = stvcm.fit(formula, SAVED).fittedvalues
        assert_allclose(stvcm.fit(formula, table).fittedvalues.dropna(), expected, atol=1e-9)


def test_importing_loads_no_heavy_package():
    heavy = {"matplotlib", "statsmodels", "numba", "arviz", "dask", "geopandas", "sklearn"}
    code = f"import sys, stvcm; print(sorted({heavy} & set(sys.modules)))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "[]"
