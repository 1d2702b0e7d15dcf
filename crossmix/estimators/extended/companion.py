"""A second least squares problem on a model's sorted rows. It has the same factors, with other
columns for them, so it shares the model's crossing and is solved by the same solvers."""

from dataclasses import replace

import numpy as np

from crossmix.design.rows import RawRows, Rows, Term, TermLayout
from crossmix.design.structures.table import from_pattern
from crossmix.estimators.job import FitJob
from crossmix.runtime.arrays import Array
from crossmix.shards.shard import Shard
from crossmix.shards.sums import LeastSquaresProblem
from crossmix.solvers.choice import SolverChoice
from crossmix.solvers.interface import Solver


def companion_layout(layout: TermLayout, widths: list[int] | None, raw_width: int) -> TermLayout:
    """Return the layout in which each term has this many correlated columns, the first of which are
    its own. None gives each term an intercept alone."""
    terms = [
        Term(
            term.name,
            term.levels,
            tuple(from_pattern([tuple(range(width))], [])),
            np.eye(width),
            widths is None or term.has_intercept,
        )
        for term, width in zip(layout.terms, widths or [1] * len(layout.terms), strict=True)
    ]
    return TermLayout(tuple(terms), raw_width, layout.nobs)


def companion_shard(
    shard: Shard,
    layouts: tuple[TermLayout, TermLayout],
    fixed: RawRows,
    columns: list[Array] | None,
) -> Shard:
    """Return a shard's rows for the second layout, with this fixed part and these columns for each
    term. None stands for intercepts."""
    (old, new), rows = layouts, shard.rows
    index, value, lead_value = rows.index, np.empty((0, len(new.rest))), np.empty((0, 1))
    if [term.width for term in old.rest] != [term.width for term in new.rest]:
        parts = [
            (old.codes(rows, k) * term.width + span.start)[:, None] + np.arange(term.width)
            for k, (term, span) in enumerate(zip(new.rest, new.spans, strict=True), 1)
        ]
        index = np.hstack(parts, dtype=np.int32)
    if columns is not None and not new.lead.is_intercept:
        lead_value = np.ascontiguousarray(columns[0])
    if columns is not None and not all(term.is_intercept for term in new.rest):
        value = np.hstack(columns[1:])
    own: Rows = replace(rows, lead_value=lead_value, index=index, value=value, fixed=fixed)
    return Shard(shard.first, shard.starts, own)


def companion_solver(job: FitJob, problem: LeastSquaresProblem) -> Solver:
    """Return a solver of its own for a companion problem."""
    choice = SolverChoice(problem.shards, problem.layout, job.sample.crossing)
    return choice.for_one_solve(job.seed)
