"""Fitting a model by default, and comparing the fit with the judge's answer."""

import time
import warnings
from dataclasses import dataclass, field, replace

import numpy as np

import crossmix as cm
from benchmarks.stress.answer import spreads
from benchmarks.stress.exact import deviance_between, errors_at
from benchmarks.stress.linear import RestrictedLikelihood

AGREES = "agrees"
SAID_SO = "said so"  # Refused, or warned.
WRONG = "WRONG IN SILENCE"
CRASHED = "crashed"
NOT_JUDGED = "not judged"
NO_JUDGE = "no judge was asked"  # One reason for that.

# A bias of this many standard errors takes a 95% interval's coverage down to 94%.
MOST_DISTANCE = 0.3
# A standard error that is too small by this share takes it down to 92%.
MOST_ERROR_GAP = 0.1
# A variance's standard error is a rough guide at best, and means little unless the standard
# deviation is this many standard errors from zero.
MOST_VARIANCE_ERROR_GAP, CLEAR_OF_ZERO = 0.25, 3.0
# The judge's noise is allowed for this many times over. It is measured from ten batches, and some
# ten numbers are compared in each of hundreds of models.
NOISE_ALLOWANCE = 4.0
# With more noise than this, in standard errors, agreement would show little.
MOST_NOISE = 0.15
# REML has no approximation to excuse it. This deviance is a tenth of a standard error.
MOST_DEVIANCE = 0.01
# Large models are held to the truth, which a right fit misses by this many of its own standard
# errors about once in 100,000.
MOST_FROM_TRUTH = 4.5


@dataclass(frozen=True)
class Fit:
    """What the default fit gave. ``values`` is laid out as in ``Answer``."""

    seconds: float
    said: str = ""  # The refusal, or the warnings.
    crash: str = ""
    converged: bool = False
    solver: str = ""
    values: np.ndarray | None = None
    errors: np.ndarray | None = None  # Of the coefficients, then of the variances.
    relative: list = field(default_factory=list)  # Each term's covariance over the scale.


def make_model(case):
    weights = "w" if case.has_weights else None
    if case.family.likelihood is None:
        return cm.gls(case.formula, case.frame, weights=weights)
    family = {"family": case.family.name, "link": case.family.link, **case.own.options}
    return cm.glm(case.formula, case.frame, weights=weights, **family)


def _is_ours(error):
    return type(error).__module__ == cm.DataError.__module__


def fit_case(case, **options):
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = make_model(case).fit(threads=1, progress=False, **options)
            count = len(caught)
            errors, variance_errors = result.bse.to_numpy(), result.vcomp_se
            own, own_errors = case.own.read(result)
        except Exception as error:
            seconds, text = time.process_time() - began, f"{type(error).__name__}: {error}"
            return Fit(seconds, said=text) if _is_ours(error) else Fit(seconds, crash=text)
    # A remark on the variances' standard errors does not excuse a wrong estimate.
    ours = [each for each in caught[:count] if issubclass(each.category, cm.CrossmixWarning)]
    covariances = [result.cov_re[term.name].to_numpy() for term in case.terms]
    of_variances = [
        variance_errors[f"{term.name}: {term.slope}" if a else term.name] if a == b else np.nan
        for term in case.terms
        for a, b in term.entries
    ]
    return Fit(
        time.process_time() - began,
        " ".join(f"{each.category.__name__}: {each.message}" for each in ours),
        "",
        result.converged,
        result.solver,
        np.concatenate([result.params, own, spreads(case.terms, covariances)]),
        np.concatenate([errors, own_errors, of_variances]),
        [each / result.scale for each in covariances],
    )


def labels(case):
    names = case.labels
    for term in case.terms:
        kinds = {(0, 0): "sd", (1, 0): "cov", (1, 1): "slope sd"}
        names += [f"{kinds[place]}({term.name})" for place in term.entries]
    return names


def _allowed_distances(answer):
    return MOST_DISTANCE + NOISE_ALLOWANCE * answer.noise


def _is_far(fit, answer):
    return (np.abs(fit.values - answer.values) > answer.errors * _allowed_distances(answer)).any()


def _gaps(case, fit, answer):
    """Each comparison as its size over what is allowed, with words for it."""
    count, gaps = len(case.coefficients), []
    for j, name in enumerate(labels(case)):
        ours, right, error = fit.values[j], answer.values[j], answer.errors[j]
        if np.isnan(error):
            continue
        distance, allowed = abs(ours - right) / error, _allowed_distances(answer)[j]
        gaps.append((distance / allowed, f"{name} {ours:.4g} for {right:.4g} ({distance:.2f} se)"))
        if name == "root alpha":  # Like a variance, it has a boundary.
            if not (right > CLEAR_OF_ZERO * error and ours > 0):
                continue
            ratio, allowed = fit.errors[j] / error, MOST_VARIANCE_ERROR_GAP
        elif j < count:
            ratio, allowed = fit.errors[j] / error, MOST_ERROR_GAP
        elif "sd" in name and right > CLEAR_OF_ZERO * error and ours > 0:
            ratio, allowed = fit.errors[j] / (2 * ours * error), MOST_VARIANCE_ERROR_GAP
        else:
            continue
        allowed += NOISE_ALLOWANCE * answer.error_noise[j]
        gaps.append((abs(np.log(ratio)) / allowed, f"se of {name} {ratio:.2f} times the right one"))
    return gaps


def _with_errors_at_fit(case, fit, answer):
    """On a flat likelihood the standard errors change quickly from place to place, and the judge
    stops near the maximum, not at it. So where only they disagree, they are compared again at the
    fit's own estimate, with a longer chain."""
    gaps = [words for size, words in _gaps(case, fit, answer) if size > 1]
    if answer.deviance is not None or not gaps or _is_far(fit, answer):
        return answer
    errors, noise = errors_at(case, fit.values)
    return replace(answer, values=fit.values, errors=errors, error_noise=noise)


def _gaps_from_truth(case, fit):
    count = len(case.coefficients)
    truth = np.append(case.coefficients, [term.root[0, 0] ** 2 for term in case.terms])
    ours = np.append(fit.values[:count], fit.values[count:] ** 2)
    return [
        (distance / MOST_FROM_TRUTH, f"{name} is {distance:.1f} se from the truth")
        for name, distance, gap in zip(
            labels(case), np.abs(ours - truth) / fit.errors, ours - truth, strict=True
        )
        if gap
    ]


def _excess_deviance(case, fit, answer):
    roots = []
    for covariance in fit.relative:
        values, vectors = np.linalg.eigh(covariance)
        roots.append(vectors * np.sqrt(np.maximum(values, 0)))
    return RestrictedLikelihood(case).deviance(roots) - answer.deviance


def verdict(case, fit, obstacle, answer):
    """One of the five verdicts, and its reason. ``answer`` is None if no judge was asked."""
    if fit.crash:
        return CRASHED, fit.crash
    if not fit.said:
        return _compared(case, fit, obstacle, answer)
    if obstacle or not fit.converged:
        return SAID_SO, fit.said
    # A warning does not spare a finished fit the comparison, so that warnings cannot hide faults.
    found, reason = _compared(case, fit, obstacle, answer)
    return SAID_SO if found == WRONG else found, f"{reason}. {fit.said}"


def _compared(case, fit, obstacle, answer):
    if not fit.converged or not np.isfinite(fit.values).all():
        return WRONG, "no warning, though the fit did not converge or is not finite"
    if obstacle:
        return WRONG, f"no warning, though {obstacle}"
    if case.is_large:
        gaps = _gaps_from_truth(case, fit)
    elif answer is None or answer.doubt:
        return NOT_JUDGED, answer.doubt if answer else NO_JUDGE
    else:
        answer = _with_errors_at_fit(case, fit, answer)
        gaps = _gaps(case, fit, answer)
    if answer is not None and answer.deviance is not None:
        excess = _excess_deviance(case, fit, answer)
        if excess < -MOST_DEVIANCE:
            return NOT_JUDGED, f"the fit's deviance is {-excess:.3g} below the judge's"
        gaps.append((excess / MOST_DEVIANCE, f"deviance {excess:.3g} above the least"))
    elif answer is not None and _is_far(fit, answer):
        # The judge starts from the truth only, and the likelihood may be flat or have two maxima.
        excess, noise = deviance_between(case, fit.values, answer.values)
        words = f"deviance {excess:.2f} above the judge's, give or take {noise:.2f}"
        if excess - 2 * noise < MOST_DISTANCE**2:
            return NOT_JUDGED, f"the estimates differ, but may be as likely: {words}"
        gaps.append((1.01, words))
    gaps = sorted(((np.nan_to_num(size, nan=np.inf), words) for size, words in gaps), reverse=True)
    if gaps[0][0] > 1:
        return WRONG, "; ".join(words for size, words in gaps if size > 1)
    if answer is not None and answer.noise.max() > MOST_NOISE:
        return NOT_JUDGED, f"the judge's noise is {answer.noise.max():.2f} se"
    return AGREES, f"at worst, {gaps[0][1]}"
