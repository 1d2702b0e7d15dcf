"""Reaction times over ten days of short sleep: random slopes, Kenward-Roger and marginal means."""

import matplotlib.pyplot as plt

import crossmix as cm

sleep = cm.datasets.load("sleepstudy")
intercepts = cm.gls("Reaction ~ C(Days) + (1|Subject)", sleep).fit(ddf="kenward-roger")
slopes = intercepts.update("... - (1|Subject) + (Days|Subject)")

print("Do the subjects' slopes differ?")
print(cm.anova(intercepts, slopes)[["chi2", "df"]].round(1))
print("\nDo the days differ? With intercepts alone", intercepts.f_table().round(2), sep="\n")
print("and with slopes", slopes.f_table().round(2), sep="\n")

means = slopes.marginal_means("Days", at={"Days": [0, 3, 6, 9]})
print("\nMeans", means.table.round(1), sep="\n")
print("\nPairs, adjusted by Tukey's method")
print(means.pairs()[["estimate", "se", "df", "pvalue"]].round(3))

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
left.plot(sleep.pivot(index="Days", columns="Subject", values="Reaction"), color="0.6", lw=1)
left.set(xlabel="Days", ylabel="Reaction time, ms", title="Each subject")
slopes.marginal_means("Days").plot(ax=right)
figure.savefig("experiment.png")
