# %% [markdown]
# # Daily flight delays and hourly weather
#
# Delays are recorded by the day and weather by the hour. The usual remedy, a daily average of
# the weather, cannot tell a cloudburst from a day of drizzle. The mixed-frequency model keeps the
# hours: it adds up a smooth function of each hour's reading,
#
# $$y_{it} = \sum_k f(x_{itk}) + \beta z_{it} + \gamma w_{it} + e_{it},$$
#
# with AR(1) errors in each unit. It assumes that $\beta$ is the same in every unit and period,
# and the test of Pamplona, Lansangan and Barrios (2019) asks whether that is so.
#
# ## Two tables
#
# A unit is an airline at one of New York's three airports in 2013. The weather has no airline
# column, so the 26 units share three weather series.

# %%
import matplotlib.pyplot as plt
import pandas as pd

import stvcm

flights = stvcm.datasets.load_flights_daily()
weather = stvcm.datasets.load_flights_weather()
print(flights.head(3), weather.iloc[6:9], sep="\n\n")

# %% [markdown]
# Our covariate $z$ is `load`: the unit's schedule that day, as a percentage above its usual one.
# The neighbourhood variable $w$ is `nearby`: the same measure for the other two airports, which
# share the airspace.

# %%
usual = flights.groupby(["origin", "carrier"])["scheduled"].transform("mean")
flights["load"] = 100 * (flights["scheduled"] / usual - 1)

airports = flights.groupby(["origin", "date"], as_index=False)["scheduled"].sum()
usual = airports.groupby("origin")["scheduled"].transform("mean")
airports["traffic"] = 100 * (airports["scheduled"] / usual - 1)
airspace = [("EWR", "JFK"), ("EWR", "LGA"), ("JFK", "LGA")]
airports["nearby"] = stvcm.neighbour_mean(
    airports, "traffic", adjacency=airspace, unit="origin", time="date"
)
flights = flights.merge(airports[["origin", "date", "nearby"]])

# %% [markdown]
# ## The fit
#
# A sum over 23 hours is not a sum over 24, so days with a missing reading are left out, and a
# warning names them. A bad day is bad for every airline at once, which makes the 9,000 rows far
# fewer than 9,000 independent observations: `cov_type="cluster"` allows for that in the standard
# errors, and a small `k` keeps the curves from chasing single days.

# %%
formula = "dep_delay ~ s(sqrt(precip), k=4) + s(visib, k=4) + load + nearby + C(carrier)"
keys = {"unit": ["origin", "carrier"], "time": "date", "subperiods": 24}
fit = stvcm.fit_mixed_frequency(formula, flights, weather, cov_type="cluster", **keys)
print(fit.summary())

# %% [markdown]
# Each curve is what **one hour** of such weather adds to the day's mean delay, in minutes,
# relative to an average hour. The rug shows how rare heavy rain is.

# %%
fit.plot()
plt.show()

# %% [markdown]
# ## The paper's estimator
#
# Backfitting regresses within each unit and averages, so it cannot take `C(carrier)`, which
# never changes within a unit. It counts every unit equally, however little its schedule varies,
# and gives no standard errors.

# %%
plain = formula.removesuffix(" + C(carrier)")
backfit = stvcm.fit_mixed_frequency(plain, flights, weather, method="backfit", **keys)
both = pd.DataFrame({"reml": fit.params, "backfit": backfit.params}).loc[["load", "nearby"]]
both.loc["rho"] = fit.rho, backfit.rho
print(both.round(3))

# %% [markdown]
# ## Is the effect of a full schedule the same everywhere?
#
# Each unit gets its own slope and a bootstrap interval. The statistic D is the mean gap between
# two units' intervals, and is compared with its values in data simulated from a constant effect.

# %%
by_unit = fit.homogeneity_test("load", across="unit")
print(by_unit.summary())
by_unit.plot()
plt.show()

# %% [markdown]
# It is not. The single coefficient above is an average over airlines that react very
# differently. A unit stands out by its distance in standard errors, so a distant but vague
# estimate need not. The same question can be put across days, to the neighbourhood variable, and
# to the AR(1) coefficient; `statistic="q"` weights the units by their precision.

# %%
for name, across in [("load", "time"), ("nearby", "unit"), ("rho", "unit")]:
    print(*(fit.homogeneity_test(name, across, statistic=s) for s in ("d", "q")), sep="\n")

# %% [markdown]
# Nothing suggests that the effect of `load` changes from day to day. The effect of `nearby` and
# the AR(1) coefficient both differ between units.
#
# ## Do the hours help to predict?
#
# Fit on January to September and predict the rest, once from hourly weather and once from its
# daily means.

# %%
complete = weather.groupby(["origin", "date"]).filter(
    lambda day: day[["precip", "visib"]].notna().all(axis=None)
)
daily = complete.groupby(["origin", "date"], as_index=False)[["precip", "visib"]].mean()
known = flights.merge(daily[["origin", "date"]]).dropna()
past, later = known[known["date"] < "2013-10-01"], known[known["date"] >= "2013-10-01"]
for label, table, count in [("hourly readings", complete, 24), ("daily means", daily, 1)]:
    options = keys | {"subperiods": count, "cov_type": "cluster"}
    errors = stvcm.fit_mixed_frequency(formula, past, table, **options).predict(later, table)
    errors -= later["dep_delay"]
    print(f"{label}: root mean squared error {(errors**2).mean() ** 0.5:.2f} minutes")

# %% [markdown]
# Here they do not: the daily means predict a little better. The hours pay when the curve is
# clearly bent where readings are common. These curves bend mostly in downpours and thick fog,
# which one year holds too few of to pin down. The model also treats an hour of rain at 3 a.m.
# like one at 5 p.m., which no airline would.
#
# ## A case where we know the answer
#
# The paper's Figures 1 and 2 show the intervals when the effect is constant, and when it is
# doubled in five of fifty periods or units.

# %%
figure, axes = plt.subplots(2, 2, figsize=(14, 7), sharey=True, layout="constrained")
for row, across in zip(axes, ["time", "unit"], strict=True):
    for ax, affected in zip(row, [0, 5], strict=True):
        low, high = stvcm.datasets.simulate_mixed_frequency(across=across, affected=affected)
        simulated = stvcm.fit_mixed_frequency("y ~ s(x) + z + w", low, high, unit="unit", time="t")
        simulated.homogeneity_test("z", across).plot(ax)
plt.show()

# %% [markdown]
# The warnings here are a symptom worth knowing. Since `z` is near 100, a doubled slope also lifts
# the response by over 100, and the constant-effect fit can only read that as extreme correlation.
# The test gives each unit or period its own level, so it is not misled.
