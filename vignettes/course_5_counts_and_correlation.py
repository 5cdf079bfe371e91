# %% [markdown]
# # 5. Counts and correlated errors
#
# Bands and tests are only as good as the model of the errors. Space-time data break the usual one
# in two ways: they are often counts, and they measure the same places again and again. Both occur
# in the counties of the Carolinas, 1980-1996.

# %%
import matplotlib.pyplot as plt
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
# `correlation=` gives the log risk an error of its own. One part of it lasts in a county, another
# passes with the years, and each is partly shared with nearby counties. Here nearness comes from
# which counties touch; coordinates would serve as well. The negative binomial family allows for any
# extra variance that remains.

# %%
errors = stvcm.Correlation(space="fips", time="year")
edges = stvcm.datasets.load_carolinas_adjacency()
fit = stvcm.fit(start, data, family="negative_binomial", correlation=errors, adjacency=edges)
print(fit.summary())
fit.check().plot()
plt.show()

# %% [markdown]
# The warnings have gone, and the whitened residuals show no correlation over distance or time. The
# fitted values leave the errors out, which is why the third panel's points stray from its line.
#
# A prediction adds the error that a county's own counts and its neighbours' suggest. That makes it
# a smoothed rate, far steadier than a small county's count over its expected count. With `expected`
# set to 1, it is the relative risk.

# %%
last = data[data["year"] == 1996].set_index(["county", "state"])
risks = fit.get_prediction(last.assign(expected=1)).assign(raw=last["murders"] / last["expected"])
print(risks.nlargest(3, "mean").round(2), risks.nlargest(3, "raw").round(2), sep="\n")

# %% [markdown]
# The highest raw rates are those of small counties, and the model draws them well back.
#
# ## Repeated measures
#
# Now income, and how it relates to the share of people in their twenties. There are four accounts
# of a county's errors: independent; a lasting level of its own, `(1 | fips)`; a level that drifts,
# with correlation $\rho^k$ between years $k$ apart, which is `ar1=`; and both of those, each partly
# shared with the neighbours, which is `correlation=`.

# %%
data["young"] = data["pct_age20_29"] - data["pct_age20_29"].mean()
formula = "log(income) ~ s(x_km, y_km) + young * s(year, k=17)"
fits = {
    "independent": stvcm.fit(formula, data),
    "random intercept": stvcm.fit(formula + " + (1 | fips)", data),
    "AR(1)": stvcm.fit(formula, data, ar1=("fips", "year")),
    "space and time": stvcm.fit(formula, data, correlation="auto"),
}
rows = {
    name: {
        "young": fit.params["young"],
        "se": fit.bse["young"],
        "edf of the map": fit.smooth_table().loc["s(x_km,y_km)", "edf"],
        "autocorrelation left": fit.check().autocorrelation,
        "AIC": fit.aic,
    }
    for name, fit in fits.items()
}
print(pd.DataFrame(rows).T.round(4).to_string())

figure, axes = plt.subplots(2, 2, figsize=(9, 6.4), sharey=True, layout="constrained")
for ax, (name, fit) in zip(axes.flat, fits.items(), strict=True):
    fit.plot("young", ax=ax)
    ax.set_title(f"Errors: {name}")
    ax.get_legend().set_visible(ax is axes[1, 0])
figure.suptitle("Effect of the share aged 20-29 on log(income), under four models of the errors")
plt.show()

# %% [markdown]
# The same data give a clearly positive effect, a clearly negative one, and twice none that is
# clear. The first fit takes 2,380 rows for as many independent facts. The second looks mainly at
# changes within counties, but treats each slow drift as 17 separate surprises. Both warn of
# autocorrelation. The third leaves little, yet still warns, since neighbours share their good and
# bad years. Only the last deserves trust, and its AIC is lower by over a thousand. Part 7 shows
# what the third gets wrong.
#
# So the model of the errors can change the estimate, and not only its band. Whenever places are
# measured repeatedly, read the warning at the foot of the summary.
#
# ## Exercises
#
# 1. Let the effect of `log(density)` on murders vary over the years. What is its shape?
# 2. Fit the murders with the coordinates in place of `adjacency=`. Do the risks change?
