"""The further families' naive fits, against an optimiser and against simulated responses."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from tests.families.independent import KINDS, fixed_part, own_lines, usual_data, usual_fit
from tests.families.test_after_the_fit import each_kind, plain_logs


@each_kind
def test_the_naive_fit_and_its_three_standard_errors(name):
    kind, fit, frame, rng = KINDS[name], usual_fit(name), usual_data(name), np.random.default_rng(0)
    table, count, own = (
        fit.compare_naive().table,
        len(fit.params),
        own_lines(fit).estimate.to_numpy(),
    )

    def llf(point):
        return plain_logs(kind, frame, point, count).sum()

    with np.errstate(all="ignore"):
        options = {"xatol": 1e-6, "fatol": 1e-9, "maxfev": 5000}
        best = optimize.minimize(
            lambda at: np.nan_to_num(-llf(at), nan=1e9),
            np.r_[fit.params, own],
            method="Nelder-Mead",
            options=options,
        ).x
    bread = np.linalg.inv(-approx_hess(best, llf))[:count]
    assert_allclose(table.naive, best[:count], atol=1e-4)
    assert_allclose(table.naive_se, np.sqrt(np.diag(bread)), rtol=2e-3)

    def influences(rows):
        return (
            approx_fprime(best, lambda at: plain_logs(kind, rows, at, count), centered=True)
            @ bread.T
        )

    scores, clustered = pd.DataFrame(influences(frame)), 0.0
    for sign, keys in ((1, ["a"]), (1, ["b"]), (-1, ["a", "b"])):
        sums = scores.groupby([frame[key] for key in keys]).sum()
        clustered += sign * (sums**2).sum() * len(sums) / (len(sums) - 1)
    assert_allclose(table.cluster_se, np.sqrt(clustered), rtol=0.01)

    copies = 60 if name == "tweedie" else 400  # Of the data, simulated from the mixed fit.
    many = pd.concat([frame] * copies, ignore_index=True).assign(
        copy=np.arange(copies).repeat(len(frame))
    )
    eta = fixed_part(fit, many)
    for group, variance in fit.vcomp.items():
        eta += rng.normal(0, variance**0.5, (copies, 40))[many["copy"], many[group]]
    totals = (
        influences(many.assign(y=kind.draw(own, many, eta, rng)))
        .reshape(copies, -1, count)
        .sum(axis=1)
    )
    assert_allclose(table.true_se, totals.std(axis=0), rtol=3 / np.sqrt(2 * copies) + 0.03)
