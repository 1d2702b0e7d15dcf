"""Ticks on grouse chicks, in broods within locations: counts that vary too much for Poisson."""

import matplotlib.pyplot as plt
import numpy as np

import crossmix as cm

ticks = cm.datasets.load("grouseticks")
formula = "TICKS ~ C(YEAR) + I(cHEIGHT/100) + (1|LOCATION) + (1|BROOD)"
poisson = cm.poisson(formula, ticks).fit()
spread = cm.glm(formula, ticks, family="negative_binomial").fit()

checks = poisson.check().table.set_index("check")
print(
    "The Poisson model's test",
    checks.loc[["overdispersion"], ["statistic", "pvalue"]].round(3),
    sep="\n",
)
print("\nAIC", {"Poisson": round(poisson.aic, 1), "negative binomial": round(spread.aic, 1)})
print(f"alpha {spread.alpha:.2f}, with the standard error {spread.alpha_se:.2f}")
print("\nRate ratios", spread.rate_ratios().round(2), sep="\n")

figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, fit, title in zip(axes, (poisson, spread), ("Poisson", "Negative binomial"), strict=True):
    ax.plot(fit.fittedvalues, fit.resid_quantile, ".", alpha=0.6)
    ax.axhspan(-1.96, 1.96, color="0.9", zorder=0)
    ax.set(xscale="log", xlabel="fitted count", title=title)
    print(f"{title}: {np.mean(fit.resid_quantile.abs() > 3):.1%} of the residuals are beyond 3")
axes[0].set_ylabel("quantile residual")
figure.savefig("counts.png")
