"""People answer yes or no to 24 questions on verbal aggression: an item response model."""

import matplotlib.pyplot as plt
import statsmodels.formula.api as smf

import crossmix as cm

answers = cm.datasets.load("verbagg").assign(yes=lambda data: (data["r2"] == "Y").astype(int))
fixed = "yes ~ Anger + Gender + btype + situ + mode"
plain = smf.logit(fixed, answers).fit(disp=False)
mixed = cm.logit(f"{fixed} + (1|id) + (1|item)", answers).fit()

print(cm.summary_col([plain, mixed], ["plain", "mixed"], float_format="%.3f"))
print("\nAverage changes in the chance of a yes")
print(mixed.get_margeff(dummy=True).summary_frame().iloc[:, :2].round(3))

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
mixed.compare_naive().plot_intervals(ax=left)
mixed.plot_effects("id", ax=right)
figure.savefig("answers.png")
