# %% [markdown]
# # 4. Groups
#
# Do airlines differ in when and where they run late? The data are mean arrival delays, in minutes,
# of flights from New York in 2013, by carrier, destination and month. They are very unbalanced.

# %%
import matplotlib.pyplot as plt

import stvcm

flights = stvcm.datasets.load_flights_monthly()
sizes = flights.groupby("carrier").agg(flights=("flights", "sum"), airports=("dest", "nunique"))
print(sizes.sort_values("flights", ascending=False).T.to_string())

# %% [markdown]
# Fifteen separate fits would fail for the small carriers, and one pooled fit would hide the
# differences. With `| carrier`, every term gets a global part and a deviation for each carrier:
#
# $$\text{delay}_g(t, s) = \gamma(t, s) + \eta_g(t, s), \qquad \sum_g \eta_g = 0.$$
#
# So "global" means the average carrier, not the average flight. A mean of many flights is more
# precise than a mean of few, hence the weights. Each route is seen month after month, and a
# storm delays every carrier in a region, so the errors are correlated; part 5 explains how.

# %%
fit = stvcm.fit(
    "arr_delay ~ s(month, k=12) + s(lon, lat, k=15) | carrier",
    flights,
    weights="flights",
    correlation="auto",
    lonlat=True,
)
print(fit.summary())
_, destinations = fit.plot().axes
destinations.plot("lon", "lat", "k.", data=flights, markersize=3)
destinations.set_title("Fitted arr_delay by destination (dots)\naveraged over month")
plt.show()

# %% [markdown]
# The average carrier arrives 7 minutes late. The season matters far more than the destination:
# delays reach nearly 20 minutes in June and July, peak again in December and vanish in the autumn.
# With `k=12` there is a knot for each month. The SDs of the errors are for a single flight, and two
# carriers' passing errors have a correlation of 0.2: they do share some shocks.
#
# Six carriers serve three airports or fewer, too few to fix a surface of their own. So, as the
# note says, levels and slopes are shrunk toward the global ones. SkyWest (OO) has a single row,
# and its estimate is close to the global average.
#
# ## Do the carriers differ?

# %%
print(fit.group_test("Intercept"))
print(fit.rlrt("s(month)", deviation=True))
print(fit.rlrt("s(lon,lat)", deviation=True))

# %% [markdown]
# They do, and their seasons have different shapes. Their maps show no difference beyond a tilt.
#
# ## How do they differ?
#
# `group=` gives a carrier's own curve, and `deviation=True` its departure from the global one. The
# bands hold for all the panels together, so we may hunt through them. These are the six largest:
# American (AA), JetBlue (B6), Delta (DL), ExpressJet (EV), Envoy (MQ) and United (UA).

# %%
large = ["AA", "B6", "DL", "EV", "MQ", "UA"]
months = {"month": list(range(1, 13))}
deviations = fit.band("Intercept", over="month", at=months, group=large, deviation=True)
deviations.plot()
plt.show()

table = deviations.table.astype({"month": int})
clear = table["estimate"].where((table["lower"] > 0) | (table["upper"] < 0))
print("Minutes later than the average carrier, where the band excludes zero:")
wide = table.assign(clear=clear).pivot(index="carrier", columns="month", values="clear")
print(wide.to_string(na_rep=".", float_format="{:.0f}".format))

# %% [markdown]
# ExpressJet is 12 to 15 minutes later than the average carrier from January to March, but not
# clearly worse in summer, when all are late. American escapes much of the summer peak. Delta is
# clearly earlier only in December, and the other three cannot be told from the average.
#
# The joint band comes from simulating all the curves together. Serban (2011) splits the 5% among
# the groups instead, by Bonferroni's rule. That is a little wider; not by much here, as these
# six deviations are nearly independent.

# %%
options = {"over": "month", "at": months, "group": large, "deviation": True}
split = fit.band("Intercept", joint="bonferroni", **options)
print(f"Critical value: joint {deviations.critical_value:.2f},", end=" ")
print(f"Bonferroni {split.critical_value.mean():.2f} on average")

# %% [markdown]
# ## Two carriers, head to head
#
# Do not compare two bands by their overlap: both contain the global curve's uncertainty, which
# cancels in the difference. Ask for the difference itself.

# %%
gap = fit.shape_test("Intercept", over="month", group="EV", versus="DL")
print(gap)
gap.plot()
plt.show()

# %% [markdown]
# ExpressJet trails Delta by over 20 minutes in January. In September no gap is clear.
#
# A carrier's curve is an average over all 92 airports, including those it does not serve, so for a
# regional carrier it leans on the model. Its map stays blank there.

# %%
figure = fit.plot(over=("lon", "lat"), group=["B6", "DL", "EV"])
for ax in figure.axes:
    ax.plot("lon", "lat", "k.", data=flights[flights["carrier"] == ax.get_title()], markersize=3)
figure.suptitle("Fitted arr_delay by carrier and destination (dots), averaged over month")
plt.show()

# %% [markdown]
# None of this shows that one airline is better run. Delay is measured against the airline's own
# schedule, and carriers leave from different New York airports at different hours.
#
# ## Exercises
#
# 1. Keep the six large carriers and pass `group_variance="separate"`. Whose season is the most
#    unusual?
# 2. Predict for a carrier that is not in the data. What happens to the interval?
