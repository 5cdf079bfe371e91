# %% [markdown]
# # 7. Finding what is not there
#
# A test at 5% promises to find an effect in one of twenty covariates that have none. On simulated
# data that is easy to check. On real data the truth is unknown, but we can still make a covariate
# that certainly has no effect: draw it at random, without looking at the response. It is a placebo.
#
# Real covariates change slowly over the map and over the years, so the placebo does too.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.distance import cdist

import stvcm

data = stvcm.datasets.load_carolinas().sort_values(["fips", "year"])
counties = data.drop_duplicates("fips")[["x_km", "y_km"]]
in_space = np.linalg.cholesky(np.exp(-cdist(counties, counties) / 100))
in_time = np.linalg.cholesky(0.9 ** np.abs(np.subtract.outer(range(17), range(17))))
data["placebo"] = (in_space @ np.random.default_rng(0).normal(size=(140, 17)) @ in_time.T).ravel()

# %% [markdown]
# ## The placebo is found
#
# We are careful, by the usual standards: each county's errors follow an AR(1) process.

# %%
formula = "log(income) ~ placebo * (s(year, k=7) + s(x_km, y_km, k=20) + ti(year, x_km, y_km))"
serial = stvcm.fit(formula, data, ar1=("fips", "year"))
print(serial.smooth_table().filter(like="placebo", axis=0)[["edf", "pvalue"]].round(4))
print(serial.band("placebo", at={"year": [1980, 1996]}, over="year").table.iloc[:, :5].round(4))
serial.plot("placebo", over="year")
plt.show()

# %% [markdown]
# This random number has an effect on income that changes over the years, with p = 0.0005. The
# warning says why. A good or bad year comes to a whole region at once, so neighbouring counties
# have similar errors. Any covariate that is smooth in space matches some of those patches by
# chance, and a coefficient that may vary will bend to fit them. The model counts each county in a
# patch as separate evidence.
#
# The variogram, in the last panel below, shows it: half the mean squared difference between two
# residuals of one year, by their distance. For independent errors it is flat.

# %%
serial.check().plot().suptitle("Residuals under AR(1) errors")
plt.show()

# %% [markdown]
# ## And then it is not
#
# `correlation=` lets the errors be alike at nearby places, as well as in successive years.

# %%
errors = stvcm.Correlation(space=("x_km", "y_km"), time="year")
spatial = stvcm.fit(formula, data, correlation=errors)
print(spatial.correlation.round(3).to_string())
print(spatial.smooth_table().filter(like="placebo", axis=0)[["edf", "pvalue"]].round(4))

spatial.check().plot().suptitle("Residuals under errors correlated in space and time")
plt.show()

# %% [markdown]
# The placebo's effect has gone, and the variogram is flat.
#
# ## One placebo is an anecdote
#
# `placebo_test` repeats this with many. It draws covariates that have the named one's values, and
# its dependence over space and time, and refits with each. Here it judges a real covariate, the
# share of people in their twenties. We use 39 placebos to save time; the default is 99.

# %%
formula = formula.replace("placebo", "pct_age20_29")
for name, options in {
    "AR(1)": {"ar1": ("fips", "year")},
    "correlation=": {"correlation": errors},
}.items():
    test = stvcm.fit(formula, data, **options).placebo_test("pct_age20_29", n_sim=39)
    print(name, test.table.round(3).to_string(), sep="\n")

# %% [markdown]
# Read `placebo_rate` first. It should be near 0.05, and where it is far above, `pvalue` means
# little. `placebo_pvalue` is the real statistic's rank among the placebos', which needs no model of
# the errors at all. Its null hypothesis is that the covariate is unrelated to the response and to
# the other covariates, and is one more draw like the placebos.
#
# With `correlation=`, three of the four rates fall to 0.05 or less. The surface's is 0.13, give or
# take 0.05 with so few placebos, and its own p = 0.03 does not stand out among theirs. An error
# model is still a model, so check a finding that matters.
#
# A finding that survives is still an association. Placebos guard against chance patterns, and not
# against a third variable that drives both sides.
#
# ## Exercises
#
# 1. Draw the placebo as white noise. Is it still found under AR(1) errors? Why not?
# 2. Add `0.01 * placebo * sin(2 pi (year - 1980) / 16)` to log income. Does `correlation=` find it?
