"""Students rate their lecturers from 1 to 5: an ordinal model, and a league table."""

import matplotlib.pyplot as plt

import crossmix as cm

ratings = cm.datasets.load("insteval")
fit = cm.ordinal("y ~ service + lectage + (1|s) + (1|d)", ratings).fit()
print("Odds of a higher rating", fit.odds_ratios().round(3), sep="\n")
print("\nShares of the variance", fit.icc.round(2).to_dict())

# The raw means mix a lecturer's quality with their students' generosity, and with luck.
league = fit.compare_levels("d")
league["ratings"] = ratings.groupby("d").size()
league["raw_rank"] = (
    ratings.groupby("d")["y"].mean().rank(ascending=False, method="min").astype(int)
)
print("\nThe best five", league.head().round(2), sep="\n")
print("\nThe best five by their raw means", league.nsmallest(5, "raw_rank").round(2), sep="\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
fit.plot_effects("d", ax=left)
shown = league.iloc[::25]
right.vlines(shown["rank"], shown["rank_lower"], shown["rank_upper"], color="0.6")
right.plot(shown["rank"], shown["rank"], ".")
right.set(xlabel="estimated rank", ylabel="95% interval for the true rank")
right.set_title("Every 25th lecturer")
figure.savefig("ratings.png")
