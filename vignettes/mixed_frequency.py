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
import numpy as np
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
# A sum over 23 hours is not a sum over 24, so days with a missing reading cannot be used. The fit
# would drop them with a warning. We do it here, once.

# %%
weather = weather.groupby(["origin", "date"]).filter(
    lambda day: day[["precip", "visib"]].notna().all(axis=None)
)
daily = weather.groupby(["origin", "date"], as_index=False)[["precip", "visib"]].mean()
flights = flights.merge(daily[["origin", "date"]]).dropna()

# %% [markdown]
# A bad day at an airport is bad for all its airlines, so the 9,000 rows hold only about 1,000
# observations of the weather's effect. The random effect `(1 | origin:date)` tells the model so.
# Without it the curves would chase single days, and the fit would warn.

# %%
plain = "dep_delay ~ s(sqrt(precip), k=5) + s(visib, k=5) + load + nearby"
formula = plain + " + C(carrier) + (1 | origin:date)"
keys = {"unit": ["origin", "carrier"], "time": "date", "subperiods": 24}
fit = stvcm.fit_mixed_frequency(formula, flights, weather, **keys)
print(fit.summary())

# %% [markdown]
# Each curve is what **one hour** of such weather adds to the day's mean delay, in minutes,
# beyond an average hour. The ticks along the bottom show where the readings lie. Few hours have
# more than a quarter of an inch of rain, whose root is 0.5, so we stop that curve there.

# %%
rain = np.linspace(0, 0.5, 50) ** 2
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
fit.band("sqrt(precip)", at={"precip": rain}).plot(left)
fit.band("visib").plot(right)
plt.show()

# %% [markdown]
# An hour with a quarter of an inch of rain adds about 2 minutes. Visibility under a mile adds 1 to
# 1.5 minutes an hour; between 2 and 5 miles the band includes zero, so do not read the dip.
#
# ## Does it matter when the rain falls?
#
# So far an hour of rain at 3 a.m. counts like one at 5 p.m. With `te()`, the curve changes smoothly
# over the day. Each panel is relative to the average rain at that hour.

# %%
by_hour = formula.replace("s(sqrt(precip), k=5)", "te(sqrt(precip), hour, k=c(4, 6))")
timed = stvcm.fit_mixed_frequency(by_hour, flights, weather, **keys)
timed.band("sqrt(precip)", at={"precip": rain, "hour": [3, 10, 17]}).plot()
plt.show()

# %% [markdown]
# The curve rises at all three hours, and most in the morning. But the bands are wide, and they
# overlap: one year of weather cannot rank the hours.
#
# ## The paper's estimator
#
# Backfitting regresses within each unit and averages, so it cannot take `C(carrier)`, which
# never changes within a unit, nor a random effect. It counts every unit equally, however little
# its schedule varies, and gives no standard errors.

# %%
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
# to the AR(1) coefficient; `statistic="q"` weights the units by their precision. The tests across
# days and of the AR(1) coefficient cannot allow for the airports' daily effect, and would refuse
# the fit that has it. So we use the plain fit, and read those two with caution.

# %%
for name, across in [("load", "time"), ("nearby", "unit"), ("rho", "unit")]:
    print(*(backfit.homogeneity_test(name, across, statistic=s) for s in "dq"), sep="\n")

# %% [markdown]
# Nothing suggests that the effect of `load` changes from day to day. The effect of `nearby` and
# the AR(1) coefficient both differ between units.
#
# ## Do the hours help to predict?
#
# Fit on January to September and predict the rest, from the daily means of the weather and from
# its hours. The later days' random effects are unknown, so each prediction warns that they
# count as zero.

# %%
past, later = flights[flights["date"] < "2013-10-01"], flights[flights["date"] >= "2013-10-01"]
for label, table, count in [
    ("daily means", daily, 1),
    ("hourly readings", weather, 24),
]:
    options = keys | {"subperiods": count}
    trained = stvcm.fit_mixed_frequency(formula, past, table, **options)
    errors = trained.predict(later, table) - later["dep_delay"]
    print(f"{label}: root mean squared error {(errors**2).mean() ** 0.5:.2f} minutes")

# %% [markdown]
# Here they do not: the daily means predict better. The hours pay when the curve is clearly bent
# where readings are common, or when timing matters much. Downpours and thick fog are where these
# curves could bend, and one year holds too few of them.
#
# ## A case where we know the answer
#
# The paper's Figures 1 and 2 show the intervals when the effect is constant, and when it is
# doubled in five of fifty periods or units.

# %%
figure, axes = plt.subplots(2, 2, figsize=(12, 7), sharey=True, layout="constrained")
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
