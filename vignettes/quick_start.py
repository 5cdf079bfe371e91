# %% [markdown]
# # Quick start
#
# How is a county's income related to the Black share of its population, and does that relation
# change over the years or across the map? The data are 140 counties of the Carolinas, 1980-1996.
#
# In the formula, the intercept and the coefficient of `pct_black` each get a curve over time, a
# surface over space, and an interaction of the two.

# %%
from pathlib import Path

import matplotlib.pyplot as plt

import stvcm

data = stvcm.datasets.load_carolinas()
formula = "np.log(income) ~ pct_black * (s(year) + s(x_km, y_km) + ti(year, x_km, y_km))"
fit = stvcm.fit(formula, data)
print(fit.summary())

# %% [markdown]
# Heed the warning at the end. A county that is richer than expected one year is so the next, and
# so are its neighbours. These 2,380 rows are far from 2,380 independent observations.
# `correlation=` allows for that, and "auto" reads the places and times off the formula.

# %%
before = fit.smooth_table()["edf"]
fit = stvcm.fit(formula, data, correlation="auto")
print("\nRefitted with correlated errors, as the warning advises:")
print(fit.smooth_table().assign(edf_before=before)[["edf_before", "edf"]].round(1))
print(fit.correlation.round(3).to_string())

# %% [markdown]
# That matters. The surface of `pct_black` had 31 effective degrees of freedom (edf) and is now a
# plane, and its interaction has gone: the first fit had drawn maps of its own errors. Next come the
# coefficient itself, with a 95% band that holds for all years at once, and the tests.

# %%
band = fit.band("pct_black", over="year", at={"year": [1980, 1988, 1996]}).table
print("\nThe coefficient of pct_black, averaged over the counties:")
print(band.astype({"year": int}).set_index("year")[["estimate", "lower", "upper"]].round(4))

print("\nDoes it bend over the years?", fit.rlrt("s(year):pct_black"), sep="\n")
print("\nDoes a coefficient's map change over the years?")
print(fit.interaction_tests()[["statistic", "pvalue"]].round(4))

# %% [markdown]
# Where the Black share is one percentage point higher, income per head is about 0.4% lower. The
# gap widened a little in the 1980s and then narrowed, and nothing shows that its map changed. This
# is an association between counties: it says nothing of individuals, or of causes.
# `fit.placebo_test("pct_black")` checks it against random covariates, in a minute or two.
#
# Each curve below is an average over the counties, and each map an average over the years.

# %%
figure = fit.plot()
figure.savefig("coefficients.png", dpi=100)
print(f"\nThe curves and maps are in {Path('coefficients.png').resolve()}")
if plt.get_backend().lower() != "agg":  # matplotlib's choice where there is no display
    plt.show()

# %% [markdown]
# The `course_` vignettes explain each of these steps.
