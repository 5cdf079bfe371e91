# %% [markdown]
# # Quick start
#
# ## A coefficient that varies over the map
#
# Denser counties tend to be richer. Is that equally so everywhere? The data are 2,186 counties of
# the United States in 1990. `s(x_km, y_km)` is a smooth surface over their coordinates, and
# multiplying a covariate by it lets that covariate's coefficient vary. Neighbouring counties share
# much that no column records, so `correlation="auto"` lets their errors be alike.

# %%
import matplotlib.pyplot as plt

import stvcm

data = stvcm.datasets.load_us_counties().query("year == 1990").dropna()
fit = stvcm.fit("log(income) ~ log(density) * s(x_km, y_km)", data, correlation="auto")
print(fit.summary())
states = stvcm.datasets.load_outlines("us", "state")
fit.plot("log(density)", polygons=states).savefig("coefficients.png", dpi=130)
print("The map is saved as coefficients.png")

# %% [markdown]
# In the Deep South, a county that is 10% denser has about 1.5% more income per head. In the West
# the band includes zero, so the data do not settle the sign. Five states have no data.
# [From your own table to a finding](../own-data.md) checks this result step by step.
#
# ## And over the years
#
# Now 140 counties of the Carolinas, 1980-1996, and the Black share of their population. Its
# coefficient gets a curve over time, a surface over space, and an interaction of the two, `ti`.
# To see what `correlation=` does, we also fit the model without it.

# %%
data = stvcm.datasets.load_carolinas()
formula = "log(income) ~ pct_black * (s(year) + s(x_km, y_km) + ti(year, x_km, y_km))"
fit = stvcm.fit(formula, data, correlation="auto")
edf = fit.smooth_table()[["edf"]]
edf["edf with independent errors"] = stvcm.fit(formula, data).smooth_table()["edf"]
print(edf.round(1))

# %% [markdown]
# The *edf*, or effective degrees of freedom, counts the parameters that a term really uses. With
# independent errors, the surface of `pct_black` has 31 and its interaction 17. With correlated
# errors the surface is a plane and the interaction has gone: the other fit drew maps of its own
# errors. What remains is the curve, whose 95% band holds for all years at once.

# %%
print(fit.rlrt("s(year):pct_black"))  # tests that the curve is a straight line
fit.plot("pct_black", over="year")
if plt.get_backend().lower() != "agg":  # matplotlib's choice where there is no display
    plt.show()

# %% [markdown]
# Where the Black share is one percentage point higher, income per head is about 0.4% lower, in
# every year. The gap widened a little in the 1980s and then narrowed. The test finds that bend
# though the band is wide, because most of the band's width is doubt about the curve's level.
#
# Both findings are associations between counties: they say nothing of individuals, or of causes.
# The [course](course_1_mixed_model.md) explains each of these steps.
