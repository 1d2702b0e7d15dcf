"""The judge of generalized models: Newton's method on the exact likelihood, from the truth."""

import numpy as np

from benchmarks.stress.answer import Answer, roots_from, spreads
from benchmarks.stress.integrand import Integrand
from benchmarks.stress.sampling import Sampler

ABSURD_SPREAD = 25.0  # A standard deviation five times the largest that is drawn.
MOST_WORK = 1.6e8  # Row likelihoods for one model: some five seconds. Then the judge gives up.
WANTED_NOISE = 0.05  # Standard errors. Chains grow until the maximum is known this well.

# Grid steps. Beside Monte Carlo error the coarse one is exact, but for a few standard errors.
_FINE, _COARSE = 0.6, 1.0
_LEAST_START = 0.3  # A root of zero is always a stationary point, so the search starts off it.
_FIRST_DRAWS, _LEAST_FINAL_DRAWS, _MOST_DRAWS = 10, 60, 600
_SECOND_LOOK_DRAWS = 3000
_NEAR = 0.5  # Standard errors. From this close, one more Newton step leaves little error.
_LEAST_ACCEPTANCE = 0.4  # A chain that moves less often than this understates its own noise.
_PATH_NODES, _PATH_DRAWS = 7, 30  # For a difference of deviances.
_RIDGE = 1e-6  # A covariance of less than full rank has many roots, all equally likely.


def _start(case):
    entries = [
        max(term.root[a, a], _LEAST_START) if a == b else term.root[a, b]
        for term in case.terms
        for a, b in term.entries
    ]
    coefficients = [
        max(value, _LEAST_START) if label == "root alpha" else value
        for label, value in zip(case.labels, case.coefficients, strict=True)
    ]
    return np.append(coefficients, entries)


def _newton_step(parameters, score, information):
    """An uphill step of bounded length, its full length in standard errors, and whether the
    likelihood is concave here."""
    values, vectors = np.linalg.eigh(information + _RIDGE * np.eye(len(score)))
    step = vectors @ (score @ vectors / np.abs(values))
    stretch = np.max(np.abs(step) / np.maximum(0.5 * np.abs(parameters), 0.7))
    return step / max(stretch, 1.0), np.sqrt(step @ score), values[0] > 0 and stretch <= 1


def _has_run_away(case, parameters):
    return np.abs(parameters[len(case.coefficients) :]).max() > ABSURD_SPREAD


def _values(case, parameters):
    count = len(case.coefficients)
    covariances = [root @ root.T for root in roots_from(case.terms, parameters[count:])]
    values = np.append(parameters[:count], spreads(case.terms, covariances))
    roots = np.flatnonzero(np.array(case.labels) == "root alpha")
    values[roots] = np.abs(values[roots])
    return values


def _errors(case, parameters, information):
    """The standard errors of the values, by the delta method. That gives a covariance none where
    both its standard deviations are zero, so it gets at least the product of theirs."""
    covariance = np.linalg.inv(information + _RIDGE * np.eye(len(parameters)))
    values, vectors = np.linalg.eigh(covariance)
    moves, centre = (vectors * np.sqrt(np.abs(values))).T, _values(case, parameters)
    slopes = np.array([_values(case, parameters + 1e-6 * move) - centre for move in moves]) / 1e-6
    errors = np.sqrt((slopes**2).sum(axis=0))
    places = [place for term in case.terms for place in term.entries]
    for j, (a, b) in enumerate(places, len(case.coefficients)):
        if a != b:
            errors[j] = max(errors[j], errors[j - 1] * errors[j + 1])
    return errors


def _answer(case, judge, parameters, scores, informations):
    """The maximum one Newton step from here, with the jackknife's noise over the batches."""

    def solve(kept):
        information = informations[kept].mean(axis=0)
        found = parameters + _newton_step(parameters, scores[kept].mean(axis=0), information)[0]
        return _values(case, found), _errors(case, found, information)

    count = len(scores)
    values, errors = solve(np.ones(count, bool))
    noise = np.zeros((2, len(values)))
    if count > 1:
        noise = np.std([solve(kept) for kept in ~np.eye(count, dtype=bool)], axis=0)
        noise *= np.sqrt(count - 1) / errors
    return Answer(judge, None, False, values, errors, *noise)


def _parameters(case, values):
    """The inverse of ``_values``."""
    count = len(case.coefficients)
    entries = []
    for term, root in zip(case.terms, roots_from(case.terms, values[count:]), strict=True):
        if (1, 0) in term.entries:
            root[1, 0] = root[1, 0] / root[0, 0] if root[0, 0] else 0.0
            root[1, 1] = np.sqrt(max(root[1, 1] ** 2 - root[1, 0] ** 2, 0.0))
        entries += [root[place] for place in term.entries]
    return np.append(values[:count], entries)


def deviance_between(case, values, other):
    """The exact deviance at ``values`` less that at ``other``, and its Monte Carlo error. With
    several factors it is the integral of the score along the line between them."""
    first, second = _parameters(case, values), _parameters(case, other)
    if _has_run_away(case, first):
        return np.nan, np.nan
    if len(case.terms) == 1:
        integrand, logs = Integrand(case, _FINE), []
        for parameters in first, second:
            integrand.move_to(parameters)
            logs.append(integrand(np.empty(0))[0])
        return 2 * (logs[1] - logs[0]), 0.0
    sampler, line, batches = Sampler(Integrand(case, _COARSE), case.number), second - first, 0.0
    try:
        for node, weight in zip(*np.polynomial.legendre.leggauss(_PATH_NODES), strict=True):
            scores, _ = sampler.batches(first + (1 + node) / 2 * line, _PATH_DRAWS)
            batches = batches + weight * scores @ line
    except (FloatingPointError, np.linalg.LinAlgError):
        return np.nan, np.nan
    return np.mean(batches), np.std(batches, ddof=1) / np.sqrt(len(batches))


def errors_at(case, values):
    """The standard errors from the exact information at these values, and their relative noise."""
    parameters = _parameters(case, values)
    if len(case.terms) == 1:
        integrand = Integrand(case, _FINE)
        integrand.move_to(parameters)
        errors = _errors(case, parameters, -integrand(np.empty(0), np.empty((0, 0)))[-1])
        return errors, np.zeros(len(errors))
    sampler = Sampler(Integrand(case, _FINE), case.number)
    sampler.batches(parameters, _LEAST_FINAL_DRAWS)  # This tunes the chain.
    informations = sampler.batches(parameters, _SECOND_LOOK_DRAWS)[1]
    errors, count = _errors(case, parameters, informations.mean(axis=0)), len(informations)
    jackknife = [
        _errors(case, parameters, informations[kept].mean(axis=0))
        for kept in ~np.eye(count, dtype=bool)
    ]
    return errors, np.std(jackknife, axis=0) * np.sqrt(count - 1) / errors


def by_grid(case):
    """The answer for one factor."""
    integrand, nothing = Integrand(case, _FINE), np.empty(0)
    parameters, best = _start(case), -np.inf
    step = np.zeros_like(parameters)
    for _ in range(100):
        integrand.move_to(parameters + step)
        value, _, _, score, hessian = integrand(nothing, np.empty((0, 0)))
        if integrand.work > MOST_WORK:
            break
        if not value >= best - 1e-7:
            step = step / 2
            continue
        parameters, best = parameters + step, value
        if _has_run_away(case, parameters):
            return Answer("grid", "a variance grows without bound", ran_away=True)
        step, distance, is_concave = _newton_step(parameters, score, -hessian)
        if is_concave and distance < 2e-3 and np.abs(step).max() < 0.02:
            return _answer(case, "grid", parameters, score[None], -hessian[None])
    return Answer("grid", "the judge did not reach the maximum")


def by_sampling(case, seed=0):
    """The answer for several factors. Short chains find the way, and a long one the maximum."""
    integrand, judge = Integrand(case, _COARSE), "grid and sampling"
    sampler = Sampler(integrand, [case.number, seed])
    parameters, draws = _start(case), _FIRST_DRAWS
    answer = Answer(judge, "the judge did not reach the maximum")
    while True:
        before = integrand.work
        try:
            scores, informations = sampler.batches(parameters, draws)
        except (FloatingPointError, np.linalg.LinAlgError):
            return answer
        if not np.isfinite(informations).all():
            return answer
        information = informations.mean(axis=0)
        step, distance, is_concave = _newton_step(parameters, scores.mean(axis=0), information)
        blur = np.mean(
            [
                _newton_step(parameters, each, information)[1] ** 2
                for each in scores - scores.mean(0)
            ]
        )
        blur = np.sqrt(blur / (len(scores) - 1))  # The distance that noise alone would give.
        is_sound = is_concave and sampler.acceptance >= _LEAST_ACCEPTANCE
        if is_sound and distance < _NEAR and draws >= _LEAST_FINAL_DRAWS:
            answer = _answer(case, judge, parameters, scores, informations)
            is_settled = distance < _NEAR / 2 and answer.noise.max() < WANTED_NOISE
            if is_settled or draws == _MOST_DRAWS:
                return answer
        parameters = parameters + step
        if _has_run_away(case, parameters):
            return Answer(judge, "a variance grows without bound", ran_away=True)
        affordable = int(draws * (MOST_WORK - integrand.work) / (integrand.work - before))
        if distance < max(_NEAR, 2 * blur):
            draws = min(max(3 * draws, _LEAST_FINAL_DRAWS), _MOST_DRAWS)
        if affordable < (draws / 2 if answer.doubt is None else _FIRST_DRAWS):
            return answer
        draws = min(draws, max(affordable, _LEAST_FINAL_DRAWS))
