# %% [markdown]
# # From a survey to a yearly index
#
# A survey counts something at a few places each year: fish in hauls, birds on plots, cases in
# clinics. What gets published is a total for the whole region, with its interval, and a map of
# where the rate is high. In a real survey nobody knows the true total. So here we survey a map that
# was counted in full, the murders in 140 counties of the Carolinas, and check the answer.

# %%
import matplotlib.pyplot as plt
import numpy as np

import stvcm

counties = stvcm.datasets.load_carolinas()
survey = counties.groupby("year").sample(40, random_state=0)  # drawn afresh each year
region = counties.drop(columns="murders")  # what is known of every county without a visit
print(f"{len(survey)} counts, of which {(survey['murders'] == 0).mean():.0%} are zero")

# %% [markdown]
# ## The model
#
# The offset is the size of what was searched: here the population, and in a trawl survey the area
# swept. `correlation=` adds what the covariates miss. Part of that lasts and part passes with the
# years, and each is partly shared with nearby places. So a county that was not visited this year
# borrows from its neighbours, and from its own visits in other years.

# %%
errors = stvcm.Correlation(space=("x_km", "y_km"), time="year")
formula = "murders ~ offset(log(population)) + s(year) + log(income)"
fit = stvcm.fit(formula, survey, family="poisson", correlation=errors)
print(fit.correlation[fit.correlation > 0].round(2).to_string())

# %% [markdown]
# ## Do its predictions add up?
#
# A total is mostly made of places that were not visited. Before trusting one, predict counts that
# the model has not seen. `total_ratio` is the sum of those predictions over the sum of the counts,
# and should be near 1. Leaving out whole counties is the harder test.

# %%
for name, by in [("each count", None), ("each county", ["x_km", "y_km"])]:
    print(f"Leaving out {name}: total_ratio {fit.cross_validate(by=by).total_ratio:.2f}")

# %% [markdown]
# ## The index
#
# `total` adds up the mean of every row of a table, here by year. Neighbours' errors go together, so
# their variances cannot just be added: the interval comes from joint draws of the whole map. For a
# density on a grid, also pass the cells' area as `weights=`.

# %%
index = fit.total(region, by="year")
index["true"] = counties.groupby("year")["murders"].sum()
# The usual estimate without a model: the year's rate in the survey, times the whole population.
sums = survey.groupby("year")[["murders", "population"]].sum()
index["raw"] = sums["murders"] / sums["population"] * region.groupby("year")["population"].sum()
print(index.tail().round().astype(int))

inside = index["true"].between(index["lower"], index["upper"])
print(f"The interval holds the true total in {inside.sum()} of {len(index)} years.")
for name in ["estimate", "raw"]:
    miss = np.sqrt(((index[name] / index["true"] - 1) ** 2).mean())
    print(f"Root mean square error of {name}: {miss:.1%}")

figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
ax.fill_between(index.index, index["lower"], index["upper"], alpha=0.2, label="95% interval")
ax.plot(index["estimate"], label="index")
ax.plot(index["true"], "o", color="black", markersize=4, label="true total")
ax.plot(index["raw"], "x", color="#D55E00", label="survey's rate, scaled up")
ax.set(xlabel="year", ylabel="murders in all 140 counties", xticks=index.index[::4])
ax.legend(frameon=False)
plt.show()

# %% [markdown]
# The raw estimate jumps with the counties that happen to be drawn, and the index does not. Its
# interval is for the *expected* total. A year's actual count also has Poisson noise, here about 3%,
# so it can fall outside more often than one year in twenty. For an interval that includes the
# noise, add up the columns of `fit.draw(region, which="observation")`.
#
# ## Where is the rate high?
#
# With every population set to 100,000, the mean is a rate. All the years share one colour scale.

# %%
rates = region[region["year"].isin([1984, 1988, 1992, 1996])].assign(population=100_000)
outlines = stvcm.datasets.load_outlines("carolinas")
figure = fit.plot_prediction(rates, by="year", polygons=outlines)
figure.suptitle("Murders per 100,000 people")
plt.show()

# %% [markdown]
# That map does not say how sure each value is. A decision usually turns on a threshold, and
# `exceeds=` maps the chance that the rate is above it. Near 1 or 0 the survey has settled the
# matter. Near one half it has not, and another visit would tell most.

# %%
figure = fit.plot_prediction(rates, by="year", exceeds=10, polygons=outlines)
figure.suptitle("Is the rate above 10 per 100,000?")
plt.show()

# %% [markdown]
# For amounts with zeros, such as the weight of a catch, use `family="tweedie"` or
# `stvcm.fit_hurdle`. The calls for the index and the maps stay the same.
