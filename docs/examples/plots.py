"""Every plot, on one page."""

import matplotlib.pyplot as plt

import crossmix as cm

formula = "arr_delay ~ hour + distance + origin + (1|tailnum) + (1|dest) + (1|date)"
fit = cm.gls(formula, cm.datasets.load("flights")).fit()
comparison = fit.compare_naive()

figure, axes = plt.subplots(3, 2, figsize=(11, 11), layout="constrained")
comparison.plot(ax=axes[0, 0])
comparison.plot_intervals(ax=axes[0, 1])
fit.plot_effects("dest", ax=axes[1, 0])
fit.plot_qq("date", ax=axes[1, 1])
fit.plot_residuals(ax=axes[2, 0])
fit.plot_convergence(ax=axes[2, 1])
figure.savefig("plots.png", dpi=75)
