# %% [markdown]
# # Who has to travel furthest to a bank?
#
# Serban (2011) measured access to bank branches across Georgia from 1996 to 2008, and asked
# where and when it depended on income, race and ethnicity. This vignette takes the same steps.
#
# **The state in part 1 is simulated**, because the paper's demographic data are commercial.
# Nothing in it describes a real place, group or bank. In return we know the answers:
#
# | Covariate | What was planted |
# |---|---|
# | `income` | Richer communities are better served everywhere. The gap widens, then eases |
# | `black` | In the south-east, a larger Black share means worse service, more so each year |
# | `hispanic` | Nothing |
# | Providers | `bank3` favours high incomes more than the average bank, and `bank2` less |
#
# The simulator makes no response variable. It only opens and closes branches, so the
# inequities have to survive the measurement as well as the model.
#
# ## Part 1. A simulated state
#
# ### From streets, branches and people to a measure of access

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import stvcm

state = stvcm.datasets.simulate_state()
communities, sites = state["communities"], state["sites"]
network = stvcm.Network.from_tables(state["nodes"], state["edges"])
print(network)
print(sites.head())

# %% [markdown]
# At 20 locations in each community we find $C$, the mean street distance to the three nearest
# open branches, and $W$, the local number of people per branch. The measure is
#
# $$Y = \frac{1}{B}\sum_{b=1}^{B} C(u_b, t)^\beta \, W(u_b, t).$$
#
# It is a cost: **larger is worse**. The paper estimates $\beta$ by a robust regression of
# $\log W$ on $-\log C$. The default uses that estimate only if it is clearly positive.

# %%
print(stvcm.accessibility(communities, sites, network=network, beta="estimate"))

# %% [markdown]
# That $\beta$ is close to zero, which would all but ignore distance. Cities here have short trips
# and crowded branches, but neglected places have long trips and crowded branches, and the two
# patterns cancel. So we choose $\beta = 1$, as the default would here: a trip twice as long is
# twice as bad. We also narrow the kernel behind $W$ to 6 km, since a wider one would blur
# communities 20 km across.

# %%
settings = {"network": network, "beta": 1, "bandwidth": 6}
access = stvcm.accessibility(communities, sites, **settings)
print(access.summary())
access.plot().suptitle("Simulated state")
plt.show()

# %% [markdown]
# The two rows tell different stories, as they do in the paper. The city in the north-west has the
# shortest trips, yet once its crowds are counted its access is among the worst.
#
# ### Coefficients that vary over time and space
#
# Each coefficient is a curve over time, plus a surface, plus their interaction. The covariates
# are standardised. Branches stay put from year to year, so a community's errors persist, and
# neighbours share branches. Without `correlation=`, every row would pass for separate evidence.

# %%
covariates = ["income", "black", "hispanic"]
formula = (
    "log(access) ~ log(population)"
    " + (income + black + hispanic) * (s(t, k=6) + s(x, y, k=20) + ti(t, x, y))"
)
table = access.table
fit = stvcm.fit(formula, table, correlation="auto")
print(f"Correlation between successive years: {fit.rho:.2f}")

# %% [markdown]
# A curve is called constant or linear if such a line fits inside its simultaneous band. The
# dotted lines are the planted effects. They act on the number of people per branch, which the
# kernel dilutes and longer trips reinforce, so expect their shape but not exactly their size.

# %%
figure, axes = plt.subplots(1, 3, figsize=(11, 4.2), sharey=True, layout="constrained")
shapes = {}
for name, ax in zip(covariates, axes, strict=True):
    test = fit.shape_test(name, over="t")
    test.plot(ax=ax)
    planted = ax.plot(table.groupby("t")[f"true_{name}"].mean(), "k:")
    shapes[name] = test.shape
figure.legend(planted, ["planted"], loc="outside upper right", frameon=False, fontsize="small")
plt.show()

# %% [markdown]
# Does the map of a coefficient change over the years? This is the paper's table 2.

# %%
interactions = fit.interaction_tests()


def stated(pvalues):
    """These tests simulate 10,000 data sets, so their smallest p-value is only a bound."""
    return pvalues.map(lambda p: "<= 0.0001" if p <= 0.0001 else f"{p:.4f}")


print(interactions[["statistic"]].round(1).join(stated(interactions["pvalue"])))

# %% [markdown]
# Of the three covariates, only `black` has an interaction, as planted. (The intercept takes up
# what no covariate explains, such as the effect of a community's neighbours.)
#
# ### Where the inequities are
#
# These maps show where each coefficient's 95% simultaneous band excludes zero in 2008. As the
# response is a cost, a negative coefficient of `income` means that poorer places are worse off; a
# positive one of `black`, that places with more Black residents are.

# %%
figure, axes = plt.subplots(1, 3, figsize=(10, 4.6), layout="constrained")
signs = {}
for name, ax in zip(covariates, axes, strict=True):
    signs[name] = fit.significant(name, at={"t": 2008})
    signs[name].plot(ax=ax, polygons=access.polygons)
plt.show()

# %% [markdown]
# The interaction is a map that changes. On one colour scale, the effect of `black` is nowhere
# clear in 1996, and then grows and spreads from the south-east.

# %%
fit.plot("black", at={"t": [1996, 2002, 2008]}, polygons=access.polygons)
plt.show()

# %% [markdown]
# ### Do the banks differ?
#
# We measure access to each bank's own branches. With `| provider`, every coefficient becomes a
# common part plus a deviation for each bank, and the bands hold for all three banks at once.

# %%
by_bank = stvcm.accessibility(communities, sites, provider="provider", **settings)
banks = stvcm.fit(formula + " | provider", by_bank.table, correlation="auto")
differ = pd.Series({name: banks.group_test(name).pvalue for name in covariates}, name="pvalue")
print(stated(differ))

deviations = banks.band("income", over="t", group="all", deviation=True)
deviations.plot()
plt.show()

# %% [markdown]
# ### Found against planted

# %%
black = signs["black"].merge(table, on=["t", "x", "y"])
limits = deviations.table.groupby("provider").agg({"lower": "min", "upper": "max"})
recovered = {
    "shapes": shapes == {"income": "nonlinear", "black": "linear", "hispanic": "constant"},
    "interaction for black only": list(interactions["pvalue"][covariates] < 0.05) == [0, 1, 0],
    "income matters everywhere": (signs["income"]["sign"] == -1).all(),
    "black matters in the south-east": (black.query("true_black > 0.3")["sign"] == 1).all(),
    "and not far from it": (black.query("true_black < 0.01")["sign"] == 0).all(),
    "hispanic matters nowhere": (signs["hispanic"]["sign"] == 0).all(),
    "banks differ in income only": list(differ < 0.05) == [1, 0, 0],
    "bank2 above, bank3 below": limits["lower"]["bank2"] > 0 > limits["upper"]["bank3"],
}
print(pd.Series(recovered))
assert all(recovered.values())
print(
    "Correlation with the planted map:",
    np.corrcoef(black["estimate"], black["true_black"])[0, 1].round(2),
)

# %% [markdown]
# This is one simulated state. `benchmarks/access/calibration.py` repeats the study on many, and
# counts the false findings too.
#
# ## Part 2. Real streets and schools
#
# These are streets and eight schools in Mesa, Arizona, from the GeoDaNet sample data distributed
# by the PySAL developers. There are no population counts, so we measure distance alone: from each
# block to its nearest school, including the walk to and from the street.

# %%
mesa = stvcm.datasets.load_geodanet()
streets = stvcm.Network.from_tables(mesa["nodes"], mesa["edges"], length="length_m", crs=26912)
options = {"community": "block", "population": None, "k": 1, "off_street": True}
walk = stvcm.accessibility(mesa["blocks"], mesa["schools"], network=streets, **options)
straight = stvcm.accessibility(mesa["blocks"], mesa["schools"], **options)

detour = walk.table["travel_cost"] / straight.table["travel_cost"]
print(f"Median walk: {walk.table['travel_cost'].median():.0f} m")
print(f"Against a straight line: {detour.median():.2f} times as far, and up to {detour.max():.1f}")

figure, ax = plt.subplots(figsize=(6.5, 5.5), layout="constrained")
walk.plot("travel_cost", log=False, ax=ax)
ax.scatter("x", "y", data=mesa["schools"], color="white", edgecolor="black", label="School")
ax.legend(loc="upper left", bbox_to_anchor=(0, 0), frameon=False)
ax.set_title("Walk to the nearest school in Mesa, Arizona")
plt.show()

# %% [markdown]
# The detour differs from block to block, so straight lines would not only understate the walk:
# they would rank the blocks differently.
