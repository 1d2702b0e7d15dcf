"""Flight delays: aircraft, destinations and days are crossed, and OLS does not know it."""

import crossmix as cm

flights = cm.datasets.load("flights")
formula = (
    "arr_delay ~ hour + I(distance/1000) + origin + carrier + (1|tailnum) + (1|dest) + (1|date)"
)
result = cm.gls(formula, flights).fit()
print(result.summary(), end="\n\n")
print(result.compare_naive().summary())
