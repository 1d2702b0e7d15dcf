"""What libraries with wheels give in place of our own factorization and model matrix."""

import timeit

import numpy as np
import pandas as pd
import qdldl
import tabmat
from scipy import sparse
from scipy.sparse.linalg import splu

import crossmix as cm
from benchmarks.cases import Case


def seconds(work):
    return min(timeit.repeat(work, number=1, repeat=3))


def indicators(column):
    codes = pd.factorize(column)[0]
    return sparse.csc_matrix((np.ones(len(codes)), (np.arange(len(codes)), codes)))


def factorization(case, factors):
    """One factorization each. Ours includes assembling the matrix and the inverse's diagonal."""
    frame, formula = case.make()
    z = sparse.hstack([indicators(frame[name]) for name in factors])
    matrix = sparse.csc_matrix(z.T @ z + sparse.identity(z.shape[1]))
    model, options = (
        cm.gls(formula, frame),
        {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}},
    )
    times = {
        "crossmix": seconds(
            lambda: model.fit(solver="direct", vcomp=[1, 1], scale=1, threads=1).random_effects_sd
        ),
        "SuperLU": seconds(lambda: splu(matrix, "MMD_AT_PLUS_A", **options)),
        "qdldl": seconds(lambda: qdldl.Solver(matrix)),
    }
    print(
        f"{case}, one factorization:", *(f"{name} {value:.3f} s" for name, value in times.items())
    )


def sums(case):
    """X'WX and both factors' level sums, from the frame. Ours includes the whole moments fit."""
    frame, formula = case.make()
    numbers = frame[["y", "match", "client_edgy", "item_edgy", "client_boho", "item_boho"]].astype(
        float
    )
    numbers = numbers.assign(
        a=numbers.client_edgy * numbers.item_edgy, b=numbers.client_boho * numbers.item_boho
    )

    def with_tabmat():
        x, weights = tabmat.from_df(numbers.assign(material=frame.material)), np.ones(len(frame))
        x.sandwich(weights)
        for name in ("client", "item"):
            z = tabmat.CategoricalMatrix(pd.Categorical(frame[name]))
            for part in x.matrices:
                z._cross_sandwich(part, weights)

    ours = seconds(lambda: cm.gls(formula, frame).fit("moments"))
    print(
        f"{case}: crossmix's whole fit {ours:.3f} s, tabmat's sums alone "
        f"{seconds(with_tabmat):.3f} s"
    )


if __name__ == "__main__":
    factorization(Case("insteval"), ["s", "d"])
    factorization(Case("retail", 100_000), ["client", "item"])
    factorization(Case("careers", 2_000_000), ["worker", "firm"])
    sums(Case("retail", 1_000_000))
