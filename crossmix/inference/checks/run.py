"""Running all the checks of a fit, in two passes over its rows and one more for any impacts."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from crossmix.design.design import Design
from crossmix.estimators.estimate import Estimate
from crossmix.estimators.sample import EstimationSample
from crossmix.families.family import Family, GeneralizedFamily
from crossmix.inference.checks.common import CORRELATED, Check, Finding, RowView, copies_of
from crossmix.inference.checks.correlated import correlation_findings
from crossmix.inference.checks.counts import ExcessZeros, Overdispersion
from crossmix.inference.checks.level_means import LevelMeans, find_level_means
from crossmix.inference.checks.missing_terms import ModelGrams, missing_terms
from crossmix.inference.checks.predictors import Classes, find_predictors
from crossmix.inference.checks.unequal_noise import unequal_noise
from crossmix.inference.multiplicity import holm
from crossmix.runtime.arrays import TINY, Array, padded
from crossmix.runtime.progress import announce
from crossmix.shards.shard import Shard
from crossmix.solvers.projection import (
    Projected,
    Simulated,
    combinations_of_x,
    project,
    row_weights,
)

# The simulations, with the data, fill about this many numbers, within these limits on the columns.
_NUMBERS, _FEWEST_COLUMNS, _MOST_COLUMNS = 2_000_000, 16, 128
_PAIRS_PER_VARIANCE = 6  # But their pairs number at least this for each of the model's variances.


@dataclass(frozen=True)
class _WithData:
    """Simulated responses, whose first column is replaced by the data's over its noise's size."""

    simulated: Simulated
    scale: float
    is_linear: bool

    def parts(self, shard: Shard) -> tuple[Array, Array]:
        errors, responses = self.simulated.parts(shard)
        responses[:, 0] = shard.response / np.sqrt(self.scale)
        return errors, responses

    def __call__(self, shard: Shard) -> Array:
        return self.parts(shard)[1]


def _view(shard: Shard, responses: _WithData, projected: Projected) -> RowView:
    """Return a shard's scores. In the simulations the residual and the fit's error have the
    variances 1 - h and h, over the weight, which gives the leverages h."""
    (errors, values), weights = responses.parts(shard), row_weights(shard)
    scores = projected.of(shard, values)
    errors *= weights[:, None]
    errors -= scores
    fitted, left = (np.einsum("nk,nk->n", each[:, 1:], each[:, 1:]) for each in (errors, scores))
    return RowView(
        scores, weights, fitted / (fitted + left + TINY), copies_of(shard, responses.is_linear)
    )


def _test_sums(
    shard: Shard, responses: _WithData, projected: Projected, grams: ModelGrams, checks: list[Check]
) -> tuple:
    view = _view(shard, responses, projected)
    return grams.sums(shard, view.scores), *(each.sums(shard, view) for each in checks)


def _impact_sums(
    shard: Shard, projected: Projected, grams: ModelGrams, faults: list, is_linear: bool
) -> tuple:
    influences, copies = projected(shard), copies_of(shard, is_linear)
    found = (check.influence_sums(shard, influences, copies, fault) for check, fault in faults)
    return grams.sums(shard, influences), *found


def _one_for_each_term(
    tested: list[tuple[Check, Finding, Any]],
) -> list[tuple[Check, Finding, Any]]:
    """Keep the most significant column of each predictor that has several, such as a spline, with
    Bonferroni's adjustment."""
    by_term: dict[Any, list[tuple[Check, Finding, Any]]] = {}
    for each in tested:
        by_term.setdefault((each[1].check, each[1].variables, each[1].terms), []).append(each)
    found = []
    for own in by_term.values():
        check, best, fault = min(own, key=lambda each: each[1].pvalue)
        found.append((check, replace(best, pvalue=min(len(own) * best.pvalue, 1.0)), fault))
    return found


def adjusted_pvalues(findings: list[Finding]) -> Array:
    """Return p-values that allow for the whole table, by Holm's method within two halves of it. The
    tests of correlated effects have a half to themselves, since such a fault can matter while it is
    still hard to see."""
    pvalues = np.array([each.pvalue for each in findings])
    is_correlated = np.array([each.check == CORRELATED for each in findings], bool)
    halves = [each for each in (is_correlated, ~is_correlated) if each.any()]
    for half in halves:
        pvalues[half] = np.minimum(len(halves) * holm(pvalues[half]), 1.0)
    return pvalues


class Checker:
    """The checks of one fit. ``lines`` takes the coefficients to those whose errors matter."""

    def __init__(
        self, design: Design, sample: EstimationSample, estimate: Estimate, lines: Array
    ) -> None:
        self.design, self.sample, self.estimate = design, sample, estimate
        self.family, self.solution = cast(Family, design.response.family), estimate.solution
        variances = (lines @ self.solution.covariance * lines).sum(axis=1)
        self.watched = lines / np.sqrt(variances)[:, None]
        self.has_scale = self.family.has_residual_variance or estimate.scale != 1
        self.grams = ModelGrams(sample.layout, self.has_scale)

    def _noise_checks(self, means: list[LevelMeans], classes: list[Classes]) -> list[Check]:
        """Return the checks of the rows' own noise that suit the family."""
        family, sample, design = self.family, self.sample, self.design
        if family.has_residual_variance:
            coefficients, problem = self.estimate.coefficients, sample.linear
            mean = problem.totals[:-1] @ coefficients / problem.weight
            spread = np.sqrt(max(coefficients @ coefficients / problem.weight - mean**2, 0.0))
            fitted = sample.basis.columns @ coefficients, mean, spread
            return list(unequal_noise(sample.layout, means, classes, fitted))
        found: list[Check] = []
        is_binary = family.has_latent_scale and not design.response.has_trials
        has_row_effect = sample.layout.lead.levels == design.nobs
        if not (is_binary or has_row_effect or self.has_scale or family.row_noise):
            found.append(Overdispersion())
        if family.takes_inflation and design.inflation is None and not self.has_scale:
            problem = self.solution.system.problem
            constant = np.linalg.solve(problem.gram[:-1, :-1], problem.totals[:-1])
            size = np.sqrt(constant @ np.linalg.solve(self.solution.covariance, constant))
            found.append(ExcessZeros(cast(GeneralizedFamily, family), float(size)))
        return found

    def _columns(self) -> int:
        """Return the number of simulations, plus one."""
        variances = sum(
            len(b) * (len(b) + 1) / 2 for t in self.sample.layout.terms for b in t.blocks
        )
        needed = int(np.sqrt(2 * _PAIRS_PER_VARIANCE * (variances + 1))) + 2
        affordable = np.clip(_NUMBERS // self.design.nobs, _FEWEST_COLUMNS, _MOST_COLUMNS)
        return padded(max(needed, int(affordable)))

    def findings(self, alpha: float, seed: int) -> list[Finding]:
        """Return every test's result. Those that are significant at ``alpha`` have their impact."""
        design, sample, solution = self.design, self.sample, self.solution
        shards, scale = solution.system.shards, self.estimate.scale
        announce("checks")
        numbers, classes = find_predictors(design.fixed)
        means = find_level_means(shards, sample.layout, numbers, classes, self.family.is_linear)
        checks: list[Any] = missing_terms(design, sample.crossing, self.grams, means, classes)
        means = [each for each in means if not getattr(each.predictor, "factors", ())]
        checks += self._noise_checks(means, classes)
        responses = _WithData(
            Simulated.of(solution, self._columns(), seed), scale, self.family.is_linear
        )
        of_model, *sums = shards.sum(
            _test_sums, responses, project(solution, responses), self.grams, checks
        )
        of_model = self.grams.finish(of_model)
        results = (each.test(own, of_model) for each, own in zip(checks, sums, strict=True))
        tested = [(each, *found) for each, found in zip(checks, results, strict=True) if found]
        tested = _one_for_each_term(tested)
        findings = [finding for _, finding, _ in tested]
        findings += correlation_findings(solution, means, scale, self.watched)
        pvalues = adjusted_pvalues(findings)
        chosen = [k for k in range(len(tested)) if pvalues[k] < alpha]
        if chosen and sample.p:
            faults = [(tested[k][0], tested[k][2]) for k in chosen]
            influences = combinations_of_x(solution, solution.covariance @ self.watched.T)
            of_model, *sums = shards.sum(
                _impact_sums, influences, self.grams, faults, self.family.is_linear
            )
            of_model = self.grams.finish(of_model)
            for k, (check, fault), own in zip(chosen, faults, sums, strict=True):
                findings[k] = replace(findings[k], impact=check.impact(own, fault, of_model))
        return findings
