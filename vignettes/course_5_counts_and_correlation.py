# %% [markdown]
# # 5. Counts and correlated errors
#
# Bands and tests are only as good as the model of the errors. Space-time data break the usual one
# in two ways: they are often counts, and they measure the same places again and again. Both occur
# in the counties of the Carolinas, 1980-1996.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import stvcm

data = stvcm.datasets.load_carolinas()
print(f"Murders in a county and year: median {data['murders'].median():.0f},", end=" ")
print(f"largest {data['murders'].max()}, none in {(data['murders'] == 0).mean():.0%} of rows")

# %% [markdown]
# ## Counts
#
# `expected` is the number of murders that a county would have at the overall rate. With its log as
# an offset, the rest of a Poisson model describes the log of the relative risk.

# %%
start = "murders ~ offset(log(expected)) + s(year)"
smooth = stvcm.fit(f"{start} + s(x_km, y_km)", data, family="poisson")
print(smooth.summary())

# %% [markdown]
# There are two warnings, with one cause. A smooth surface cannot give a city a different rate from
# the rural county next to it. What it misses is there every year, so it shows up both as extra
# variance and as autocorrelation.
#
# A Markov random field gives each county its own effect, and shrinks that toward the neighbours'.
# The negative binomial family allows for any extra variance that remains.

# %%
areas = {"adjacency": stvcm.datasets.load_carolinas_adjacency()}
formula = f"{start} + s(fips, bs='mrf')"
fits = {
    "smooth surface": smooth,
    "random field": stvcm.fit(formula, data, family="poisson", **areas),
    "and negative binomial": stvcm.fit(formula, data, family="negative_binomial", **areas),
}
comparison = stvcm.compare(fits)[["edf", "delta_aic"]]
comparison["autocorrelation"] = [fit.check().autocorrelation for fit in fits.values()]
print(comparison.round(2))

# %% [markdown]
# The field does nearly all the work, and removes the autocorrelation. Raw residuals of small counts
# never look normal, so the plots use quantile residuals, which do if the model is right.

# %%
fit = fits["and negative binomial"]
fit.check().plot()
fit.plot()  # with polygons=, a GeoDataFrame of the counties, the right panel is a map
plt.show()

# %% [markdown]
# Coefficients are on the log scale. The exponential of a band is a band for the relative risk.

# %%
limits = ["estimate", "lower", "upper"]
years = fit.band("Intercept", over="year", at={"year": [1980, 1985, 1991, 1996]}).table
print(np.exp(years.astype({"year": int}).set_index("year")[limits]).round(2))

counties = fit.significant("Intercept").merge(data.drop_duplicates("fips"), on="fips")
print(counties["sign"].value_counts().rename({1: "above", 0: "unclear", -1: "below"}).to_string())
print(np.exp(counties.set_index(["county", "state"]).nlargest(3, "estimate")[limits]).round(2))

# %% [markdown]
# The typical county's risk fell by a fifth to 1985, was back by 1991, and fell again. Thirteen
# counties are clearly above the overall rate and 22 below it, and that holds for all 140 at once.
#
# ## Repeated measures
#
# Now income, and how it relates to the share of people in their twenties. There are three accounts
# of a county's errors: independent; a lasting level of its own, `(1 | fips)`; or a level that
# drifts, with correlation $\rho^k$ between years $k$ apart, which is `ar1=`.

# %%
data["young"] = data["pct_age20_29"] - data["pct_age20_29"].mean()
formula = "log(income) ~ s(x_km, y_km) + young * s(year, k=17)"
fits = {
    "independent": stvcm.fit(formula, data),
    "random intercept": stvcm.fit(formula + " + (1 | fips)", data),
    "AR(1)": stvcm.fit(formula, data, ar1=("fips", "year")),
}
rows = {
    name: {
        "young": fit.params["young"],
        "se": fit.bse["young"],
        "edf of the map": fit.smooth_table().loc["s(x_km,y_km)", "edf"],
        "autocorrelation left": fit.check().autocorrelation,
    }
    for name, fit in fits.items()
}
print(pd.DataFrame(rows).T.round(4))
print(f"rho = {fits['AR(1)'].rho:.3f}")

figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), sharey=True, layout="constrained")
for ax, (name, fit) in zip(axes, fits.items(), strict=True):
    fit.plot("young", ax=ax)
    ax.set_title(name)
plt.show()

# %% [markdown]
# The same data give a clearly positive effect, a clearly negative one, and none that is clear. The
# first fit takes 2,380 rows for as many independent facts. The second looks mainly at changes
# within counties, but treats each slow drift as 17 separate surprises. Only the third leaves little
# autocorrelation, so only its standard error, three times the first, deserves much trust. The
# first fit also spends its map on what are really single counties' lasting errors.
#
# So the model of the errors can change the estimate, and not only its band. Whenever places are
# measured repeatedly, read the warning at the foot of the summary.
#
# ## Exercises
#
# 1. Let the effect of `log(density)` on murders vary over the years. What is its shape?
# 2. Use `(1 | fips)` and `ar1=` together. Can 17 years tell a lasting level from a slow drift?
