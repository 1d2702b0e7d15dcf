"""Finding, from the design alone, the variances that no data could tell from something else.

A term that adds nothing to the model is refused. Where only some combination of variances is
undetermined, the fit goes ahead with a warning.
"""

from itertools import combinations, compress

import numpy as np

from crossmix.design.design import Design
from crossmix.estimators.job import FitJob
from crossmix.estimators.sample import EstimationSample
from crossmix.estimators.variances.entries import CovarianceEntries
from crossmix.estimators.variances.parameters import HeldVariances
from crossmix.estimators.variances.redundancy import redundant_directions
from crossmix.exceptions import DataError
from crossmix.families.family import Family
from crossmix.runtime.arrays import TINY, TINY_ROOT, Array
from crossmix.shards import lead_sums
from crossmix.shards.shard import Shard

# The two causes that a warning may suggest.
_WITHIN_LEVELS = (
    "The usual causes are a random slope for something that does not vary within levels, and two "
    "terms that overlap."
)
_FOR_EACH_ROW = "The usual cause is a term with as many random effects as there are rows."
_MOST_NAMES = 4  # A warning names at most this many variances, so that it stays readable.
# An entry is involved in a direction if it exceeds this share of the direction's largest part in
# its term. Anything less is rounding error.
_INVOLVED = 1e-4
# X spans a random column if the levels' shares outside X add up to less than this, as by rounding.
_SPANNED_BELOW = 1e-6
# A term's columns are collinear if their scaled cross-products have an eigenvalue below this.
_COLLINEAR_BELOW = 1e-12


def check_identified(design: Design, job: FitJob, family: Family) -> str | None:
    """Raise a ``DataError`` for a term that adds nothing. Otherwise return the warning that the fit
    must carry if some combination of variances is undetermined, or else None."""
    sample, space = job.sample, job.space
    _refuse_idle_terms(design, sample, job.held, family)
    if not space.entries.places:  # Every term is a stand-in.
        return None
    directions = redundant_directions(sample, space, family)
    return _describe(design, space.entries, directions, family) if len(directions) else None


def _describe(design: Design, entries: CovarianceEntries, directions: Array, family: Family) -> str:
    """Return a warning that names the variances and covariances involved in ``directions``, the
    changes of the entries that no data on this design could show."""
    variances, covariances = [], []
    changes = [entries.unpack(direction)[0] for direction in directions]
    for name, group in design.groups.items():
        to_user = group.term.to_user
        # With each of the user's columns scaled to unit size, the entries can be compared.
        scaled = to_user * np.linalg.norm(np.linalg.inv(to_user), axis=0)[:, None]
        parts = np.abs([scaled @ each[design.position(name)] @ scaled.T for each in changes])
        involved = (parts > _INVOLVED * parts.max(axis=(1, 2), keepdims=True)).any(axis=0)
        variances += [repr(label) for label in compress(group.labels, np.diag(involved))]
        if count := np.tril(involved, -1).sum():
            covariances.append(f"{'a covariance' if count == 1 else 'covariances'} in {name!r}")
    if len(variances) > _MOST_NAMES:
        variances[_MOST_NAMES - 1 :] = [f"{len(variances) - _MOST_NAMES + 1} more"]
    named = [f"the variance{'s' * (len(variances) > 1)} of {_joined(variances)}"] * bool(variances)
    named += covariances
    consequence, cause = "so those values and their standard errors are arbitrary", _WITHIN_LEVELS
    if directions[:, -1].any() and family.has_residual_variance:
        named, cause = [*named, "the residual variance"], _FOR_EACH_ROW
    elif directions[:, -1].any() and family.row_noise:
        named, cause = [*named, f"the family's {family.row_noise}"], _FOR_EACH_ROW
        consequence = "except through the distribution's shape, so those values are unreliable"
    elif directions[:, -1].any():
        named, cause = [*named, "the scale of the linear predictor"], _FOR_EACH_ROW
        consequence = (
            "except through the shape of the link, so the sizes of all variances and "
            "coefficients are unreliable"
        )
    return (
        f"The data cannot tell some of the variances apart. This design does not identify "
        f"{', nor '.join(named)}, {consequence}. {cause} Simplify the random terms, or hold a "
        "variance with vcomp=."
    )


def _joined(names: list[str]) -> str:
    """Join names as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _refuse_idle_terms(
    design: Design, sample: EstimationSample, held: HeldVariances, family: Family
) -> None:
    """Raise a ``DataError`` if a free variance only repeats the residual, another factor, its
    term's other columns, or the fixed effects."""
    terms, crossing = sample.layout.terms, sample.crossing
    free = [
        {
            name
            for name, value in zip(design.groups[term.name].columns, np.diag(given), strict=True)
            if np.isnan(value)
        }
        for term, given in zip(terms, held.covariances, strict=True)
    ]
    for term, names in zip(terms, free, strict=True):
        has_one_row_each = term.levels == sample.layout.nobs and "Intercept" in names
        if has_one_row_each and family.has_residual_variance and held.scale is None:
            raise DataError(
                f"Every level of {term.name!r} has one row, so its effects add to the residuals, "
                "and only one of the two variances can be estimated. Remove its term, or group "
                "more coarsely. If the rows' variances are known, as in a meta-analysis, give "
                "their inverses as weights and use fit(scale=1)."
            )
    for k, other in combinations(range(len(terms)), 2):
        if free[k] & free[other] and crossing.nested(k, other) and crossing.nested(other, k):
            raise DataError(
                f"{terms[k].name!r} and {terms[other].name!r} are the same factor: they group the "
                "rows in the same way, so their variances cannot be told apart. Remove one."
            )
    for k, term in enumerate(terms):
        columns = design.groups[term.name].columns
        if free[k] and not term.is_intercept:
            _check_columns(sample, k, columns, free[k])
        if term.levels > sample.p:
            continue
        for column in free[k].intersection(
            compress(columns, _unspanned_levels(sample, k) < _SPANNED_BELOW)
        ):
            what = "mean" if column == "Intercept" else f"slope of {column}"
            raise DataError(
                f"The fixed effects already give every level of {term.name!r} its own {what}, so "
                "its variance cannot be estimated. Remove it from the fixed or the random part."
            )


def _lead_gram(shard: Shard) -> Array:
    """Return a shard's Z'WZ for the lead's columns, summed over its levels."""
    return shard.lead_gram.sum(axis=0)


def _check_columns(sample: EstimationSample, term: int, columns: list[str], free: set[str]) -> None:
    """Raise a ``DataError`` if one of a term's free columns is zero, or is a combination of the
    earlier free columns in its correlated block."""
    problem, own = sample.linear, sample.layout.terms[term]
    gram = problem.block_grams[term - 1].sum(axis=0) if term else problem.shards.sum(_lead_gram)
    sizes = np.sqrt(np.diag(gram)) + TINY_ROOT
    for block in own.blocks:
        used = [column for column in block if columns[column] in free]
        for count, column in enumerate(used, 1):
            part = (gram / sizes / sizes[:, None])[used[:count]][:, used[:count]]
            if (part[0, 0] if count == 1 else np.linalg.eigvalsh(part)[0]) < _COLLINEAR_BELOW:
                raise DataError(
                    f"The random {columns[column]} of {own.name!r} is zero, or a combination of "
                    "the term's other columns, so its variance cannot be estimated. Remove it."
                )


def _unspanned(sums: Array, grams: Array) -> Array:
    """Return, for each column, the sum of 1 - |X'Wz|^2 / z'Wz over the levels whose z is not zero.
    ``sums`` holds each level's Z'WX for an orthonormal X, and ``grams`` its Z'WZ."""
    sizes = np.einsum("iaa->ia", grams)
    explained = (sums**2).sum(axis=2) / np.maximum(sizes, TINY)
    return ((sizes > 0) - explained).sum(axis=0)


def _lead_unspanned(shard: Shard, columns: Array) -> Array:
    return _unspanned(lead_sums.times(shard, columns), shard.lead_gram)


def _unspanned_levels(sample: EstimationSample, term: int) -> Array:
    """Return, for each of a term's columns, the sum over levels of the share of its sum of squares
    that lies outside the span of X."""
    problem = sample.linear
    if term == 0:
        return problem.shards.sum(_lead_unspanned, sample.basis.columns)
    sums = sample.layout.split(problem.block_sums[:, :-1])
    return _unspanned(sums[term - 1], problem.block_grams[term - 1])
