"""A generalized model's likelihood with its first factor integrated out.

The parameters are the coefficients, the family's own, then the entries of each term's root L. The
other factors' effects are L z, and their z are given here: ``sampling`` averages over them.
"""

import numpy as np

from benchmarks.stress import grid
from benchmarks.stress.answer import roots_from


class Integrand:
    """log p(y | z) + log p(z) at the parameters last given to ``move_to``."""

    def __init__(self, case, fineness):
        self.case, self.fineness, self.work = case, fineness, 0
        first, *others = case.terms
        order = np.argsort(first.codes, kind="stable")
        self._frame = frame = case.frame.iloc[order]
        self._exog = np.pad(case.exog[order], ((0, 0), (0, len(case.own.truth))))
        self._own = slice(case.exog.shape[1], self._exog.shape[1])
        self._own_fixed, self._own_moves = case.own.numbers(frame)
        self._shift, self._columns = frame["shift"].to_numpy(), first.columns[order]
        self._starts = np.append(0, np.cumsum(np.bincount(first.codes)))
        self._modes = np.zeros((first.levels, 2))
        self._rows = np.zeros((len(frame), 7))
        self._rows[:, 0], self._rows[:, 1] = frame.y * frame.w, frame.trials * frame.w
        designs = [term.indicators(a).toarray() for term in others for a in range(term.width)]
        self.design = np.hstack([np.empty((len(frame), 0)), *designs])[order]
        self.size = self.design.shape[1]

        # The parameters outside the other factors move the predictor in fixed directions.
        self.outer = np.column_stack([self._exog, *(self._columns[:, a] for a, _ in first.entries)])
        self._powers = [0] * self._exog.shape[1] + [1 + b for _, b in first.entries]
        # (parameters, size, size): the derivatives of the matrix that takes z to the effects.
        count = self.outer.shape[1] + sum(len(term.entries) for term in others)
        self.root_slopes = np.array([self._whole_root(unit) for unit in np.eye(count)])

    def _roots(self, parameters):
        return roots_from(self.case.terms, parameters[self._exog.shape[1] :])

    def _whole_root(self, parameters):
        whole, first = np.zeros((self.size, self.size)), 0
        for term, root in zip(self.case.terms[1:], self._roots(parameters)[1:], strict=True):
            span = slice(first, first + term.levels * term.width)
            whole[span, span], first = np.kron(root, np.eye(term.levels)), span.stop
        return whole

    def move_to(self, parameters):
        self.root = self._whole_root(parameters)
        self._fixed = self._exog @ parameters[: self._exog.shape[1]] + self._shift
        self._rows[:, 3 : 3 + self._columns.shape[1]] = self._columns @ self._roots(parameters)[0]
        self._rows[:, 5:] = self._own_fixed + parameters[self._own] @ self._own_moves
        self._constant = self.case.own.constant_derivatives(self._frame, parameters[self._own])

    def __call__(self, z, moves=None):
        """The value at z, its gradient in z, and that of log p(y | z) in the effects.

        Then come the gradient and Hessian of log p(y | z) in the ``outer`` parameters and along
        ``moves``, which is (size, directions) in the effects. Without ``moves`` they are empty.
        """
        directions, powers = np.empty((len(self._rows), 0)), np.empty(0, np.int64)
        own_moves = np.empty((0, 0, 2))
        if moves is not None:
            directions = np.hstack([self.outer, self.design @ moves])
            powers = np.array(self._powers + [0] * moves.shape[1], np.int64)
            if len(self.case.own.truth):
                own_moves = np.zeros((*directions.shape, 2))
                own_moves[:, self._own] = self._own_moves
        self._rows[:, 2] = self._fixed + self.design @ (self.root @ z)
        family = self.case.family
        value, by_row, gradient, hessian, work = grid.integrate(
            family.likelihood,
            self._starts,
            self._rows,
            self._modes,
            self._columns.shape[1],
            self.fineness,
            family.grid_step,
            directions,
            powers,
            own_moves,
        )
        value += self._constant[0]
        if moves is not None:
            gradient[self._own] += self._constant[1]
            hessian[self._own, self._own] += self._constant[2]
        self.work += work
        if np.isnan(value):
            self._modes[:] = 0
        by_effect = by_row @ self.design
        return value - z @ z / 2, by_effect @ self.root - z, by_effect, gradient, hessian
