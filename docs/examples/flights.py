"""Do flights run later as the day goes on? From OLS, through check(), to a model that passes."""

import matplotlib.pyplot as plt
import numpy as np
import statsmodels.formula.api as smf
from matplotlib.dates import DateFormatter

import crossmix as cm

flights = cm.datasets.load("flights").dropna()
flights["late"] = 100 * np.log(flights["arr_delay"] + 90)  # No flight was 90 minutes early.
flights["hour"] -= 12

ols = smf.ols("late ~ hour", flights).fit()
intercepts = cm.gls("late ~ hour + (1|tailnum) + (1|dest) + (1|date)", flights).fit()

found = intercepts.check()
flagged = found.table.query("flagged")
print(flagged[["check", "term", "group", "se_ratio"]].round(1).to_string(index=False))
print("Repaired:", found.formula)

slopes = intercepts.update(found.formula)
print("Flagged now:", slopes.check().table["flagged"].sum(), end="\n\n")

fits = {"OLS": ols, "intercepts": intercepts, "slopes": slopes}
print(cm.summary_col(list(fits.values()), list(fits), float_format="%.3f"))

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for name, fit in fits.items():
    left.errorbar(fit.params["hour"], [name], xerr=1.96 * fit.bse["hour"], fmt="o", capsize=4)
left.set(xlabel="coefficient of hour, with its 95% interval", ylim=(2.5, -0.5))
daily = slopes.params["hour"] + slopes.random_effects["date"]["hour"]
right.plot(daily.index.astype("datetime64[ns]"), daily, ".")
right.set(ylabel="that day's slope")
right.xaxis.set_major_formatter(DateFormatter("%b"))
figure.savefig("flights.png")
