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
# 17 years are far from 17 independent observations. `ar1=` names the columns that make a series.

# %%
before = fit.smooth_table()["edf"]
fit = stvcm.fit(formula, data, ar1=("fips", "year"))
print(f"\nRefitted with ar1=('fips', 'year'), as the warning advises: correlation {fit.rho:.2f}")
print(fit.smooth_table().assign(edf_before=before)[["edf_before", "edf"]].round(1))

# %% [markdown]
# That matters: the surface of `pct_black` had 31 effective degrees of freedom (edf), and is now a
# plane. Next come the coefficient itself, with a 95% band that holds for all years at once, and
# the counties where it differs from zero.

# %%
band = fit.band("pct_black", over="year").table.iloc[[0, -1]].astype({"year": int})
print("\nThe coefficient of pct_black, averaged over the counties:")
print(band.set_index("year")[["estimate", "lower", "upper"]].round(4))

signs = fit.significant("pct_black", at={"year": 1996})["sign"]
print(f"\nIn 1996 it is clearly negative in {(signs < 0).sum()} of {len(signs)} counties,", end=" ")
print(f"and clearly positive in {(signs > 0).sum()}.")

print("\nDoes a coefficient's map change over the years?")
print(fit.interaction_tests()[["statistic", "pvalue"]].round(4))

# %% [markdown]
# Where the Black share is one percentage point higher, income per head is about 0.6% lower, and
# the map of that gap shifts over the years. This is an association between counties: it says
# nothing of individuals, or of causes.
#
# Each curve below is an average over the counties, and each map an average over the years.

# %%
figure = fit.plot()
figure.savefig("coefficients.png", dpi=100)
print(f"\nThe curves and maps are in {Path('coefficients.png').resolve()}")
if plt.get_backend().lower() != "agg":  # matplotlib's choice where there is no display
    plt.show()

# %% [markdown]
# The six `course_` vignettes explain each of these steps.
