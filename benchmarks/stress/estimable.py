"""Whether a model's data have a finite and unique answer, decided without crossmix."""

import numpy as np
from scipy import optimize, sparse

_PROBES = 4  # Random vectors. Almost surely one is enough to tell matrices apart.
_NEGLIGIBLE = 1e-8  # Relative. An exact dependence leaves only rounding errors.
_MARGIN = 1e-6  # Above the tolerance of the linear program.
_LATENT = "binomial", "ordinal"  # The families with a highest response.


def _with_intercept(case):
    return np.column_stack([np.ones(len(case.frame)), case.frame[case.predictors]])


def obstacle(case):
    """Why these data have no answer, or None if nothing in them shows that."""
    if np.linalg.matrix_rank(_with_intercept(case)) < 1 + len(case.predictors):
        return "unidentified: aliased coefficients"
    if not _variances_are_identified(case):
        return "unidentified: variances"
    if case.family.likelihood is None:
        return None
    if _predictors_separate(case):
        return "separated: by the predictors"
    if case.family.name in _LATENT and any(_is_pure(case, term) for term in case.terms):
        return "separated: each level's responses are all alike"
    return None


def _variances_are_identified(case):
    """Whether the covariance's derivatives are independent, beyond the span of the predictors."""
    frame, basis = case.frame, np.linalg.qr(_with_intercept(case))[0]
    probes = np.random.default_rng(0).normal(size=(len(frame), _PROBES))
    probes -= basis @ (basis.T @ probes)
    images = []
    for term in case.terms:
        for a, b in term.entries:
            left, right = term.indicators(a), term.indicators(b)
            images.append(left @ (right.T @ probes) + right @ (left.T @ probes))
    if case.family.likelihood is None:
        if case.terms[0].levels == len(frame):
            return False  # Unequal weights alone are not taken to identify a row's own effect.
        images.append(probes / frame.w.to_numpy()[:, None])
    elif {"root alpha", "log scale"} & set(case.own.labels):
        images.append(probes)  # Only the shape of a row's own noise tells it from an effect.
    elif (
        case.family.is_ordinal or (case.family.name == "binomial" and _sides(case).all())
    ) and not frame["shift"].any():
        images.append(probes)  # Nothing then shows the scale of the latent variable.
    lines = np.array([(each - basis @ (basis.T @ each)).ravel() for each in images])
    sizes = np.linalg.norm(lines, axis=1)
    if sizes.min() < _NEGLIGIBLE * np.linalg.norm(probes):
        return False
    return np.linalg.svd(lines / sizes[:, None], compute_uv=False)[-1] > _NEGLIGIBLE


def _sides(case):
    """For each row, the way in which its likelihood rises for ever: -1, 1, or 0 for neither."""
    y = case.frame.y.to_numpy()
    most = y.max() if case.family.is_ordinal else case.frame.trials.to_numpy()
    is_full = (y == most) & (case.family.name in _LATENT)
    return is_full * 1.0 - (y == 0)


def _predictors_separate(case):
    """Whether some direction in the coefficients harms no row and helps at least one."""
    sides = _sides(case)
    signed, inner = (case.exog * sides[:, None])[sides != 0], case.exog[sides == 0]
    if case.family.is_ordinal:  # Each of a row's thresholds must move away from it.
        moves = case.own.numbers(case.frame)[1]
        gaps = [np.hstack([-case.exog, moves[:, :, k]])[moves[:, :, k].any(axis=1)] for k in (0, 1)]
        signed, inner = np.vstack([-gaps[0], gaps[1]]), gaps[0][:0]
    if not len(signed) or (len(inner) and np.linalg.matrix_rank(inner) == inner.shape[1]):
        return False
    found = optimize.linprog(
        -signed.sum(axis=0), -signed, np.zeros(len(signed)), inner, np.zeros(len(inner)), (-1, 1)
    )
    return bool(found.success and -found.fun > _MARGIN)


def _is_pure(case, term):
    sides = _sides(case)
    sizes = np.bincount(term.codes, case.frame.trials)  # One trial a level is alike trivially.
    is_pure = np.abs(np.bincount(term.codes, sides)) == np.bincount(term.codes)
    return bool(is_pure.all() and sizes.max() > 1)


def effects_can_separate(case):
    """Whether coefficients and effects together can predict every response. Only then can the
    likelihood stay above zero as the variances grow, so only then can it lack a maximum."""
    sides = _sides(case)
    if not sides.all():
        return False
    effects = [term.indicators(a) for term in case.terms for a in range(term.width)]
    signed = sparse.diags_array(sides) @ sparse.hstack([sparse.csr_array(case.exog), *effects])
    costs = np.zeros(signed.shape[1])
    return bool(optimize.linprog(costs, -signed, -np.ones(len(sides)), bounds=(None, None)).success)
