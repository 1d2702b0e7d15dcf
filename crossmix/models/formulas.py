"""The functions that make a generalized model from a formula."""

from typing import Any

from crossmix.models.generalized import CrossedGLM


def glm(
    formula: str,
    data: Any,
    *,
    family: Any,
    link: Any = None,
    var_power: float | None = None,
    inflation: str | None = None,
    subset: Any = None,
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    missing: str = "drop",
    eval_env: Any = 0,
) -> CrossedGLM:
    """Make a generalized linear model with crossed random effects.

    Parameters
    ----------
    family : str or a statsmodels family
        ``"binomial"``, ``"poisson"``, ``"negative_binomial"``, ``"gamma"``, ``"tweedie"`` or
        ``"ordinal"``. An object's link and ``var_power`` are used, and its ``alpha`` is held.
    link : {"logit", "probit", "cloglog", "log"}, optional
        The first three are for binomial and ordinal models. The default is logit for those, and
        the log for the others.
    var_power : float
        For Tweedie, the power of the mean in the variance. It lies between one and two.
    inflation : str, optional
        For Poisson and negative binomial, the fixed terms of the logit of the chance of a
        structural zero. ``"1"`` gives all rows the same chance.
    weights : str or array, optional
        A row with the weight k counts as k such rows.
    exposure : str or array, optional
        With the log link, what each row's mean is proportional to, such as its time at risk. Its
        logarithm is added to the offset.

    The other arguments are those of ``gls``.

    Examples
    --------
    >>> import crossmix as cm
    >>> formula = "cbind(incidence, size - incidence) ~ C(period) + (1|herd)"
    >>> result = cm.glm(formula, cm.datasets.load("cbpp"), family="binomial").fit("laplace")
    >>> round(result.llf, 2)
    -92.03
    """
    return CrossedGLM.from_formula(
        formula,
        data,
        family=family,
        link=link,
        var_power=var_power,
        inflation=inflation,
        subset=subset,
        weights=weights,
        offset=offset,
        exposure=exposure,
        missing=missing,
        eval_env=eval_env,
    )


def logit(
    formula: str,
    data: Any,
    *,
    subset: Any = None,
    weights: Any = None,
    offset: Any = None,
    missing: str = "drop",
    eval_env: Any = 0,
) -> CrossedGLM:
    """Make a logistic model with crossed random effects. This is ``glm`` with the binomial family.

    The response is 0/1, Boolean, two labels (the later is success), or counts as
    ``cbind(successes, failures)``.

    Examples
    --------
    >>> import crossmix as cm
    >>> wine = cm.datasets.load("wine")
    >>> liked = cm.logit("I(rating > 2) ~ temp + (1|judge)", wine).fit()
    >>> liked.params.round(1).to_dict()
    {'Intercept': -0.4, 'temp[T.warm]': 2.1}
    """
    options = {"subset": subset, "weights": weights, "offset": offset, "missing": missing}
    return glm(formula, data, family="binomial", eval_env=eval_env, **options)


def probit(
    formula: str,
    data: Any,
    *,
    subset: Any = None,
    weights: Any = None,
    offset: Any = None,
    missing: str = "drop",
    eval_env: Any = 0,
) -> CrossedGLM:
    """Make a probit model with crossed random effects. The response is as for ``logit``.

    Examples
    --------
    >>> import crossmix as cm
    >>> wine = cm.datasets.load("wine")
    >>> cm.probit("I(rating > 2) ~ temp + (1|judge)", wine).fit().params.round(1).to_dict()
    {'Intercept': -0.2, 'temp[T.warm]': 1.3}
    """
    options = {"subset": subset, "weights": weights, "offset": offset, "missing": missing}
    return glm(formula, data, family="binomial", link="probit", eval_env=eval_env, **options)


def poisson(
    formula: str,
    data: Any,
    *,
    inflation: str | None = None,
    subset: Any = None,
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    missing: str = "drop",
    eval_env: Any = 0,
) -> CrossedGLM:
    """Make a Poisson model with crossed random effects. This is ``glm`` with that family.

    Examples
    --------
    >>> import crossmix as cm
    >>> herds = cm.datasets.load("cbpp")
    >>> cases = cm.poisson("incidence ~ period + (1|herd)", herds, exposure="size").fit()
    >>> cases.params.round(2).to_dict()
    {'Intercept': -1.23, 'period': -0.49}
    """
    options = {"subset": subset, "weights": weights, "offset": offset, "missing": missing}
    return glm(
        formula,
        data,
        family="poisson",
        inflation=inflation,
        exposure=exposure,
        eval_env=eval_env,
        **options,
    )


def ordinal(
    formula: str,
    data: Any,
    *,
    link: Any = "logit",
    subset: Any = None,
    weights: Any = None,
    offset: Any = None,
    missing: str = "drop",
    eval_env: Any = 0,
) -> CrossedGLM:
    """Make a cumulative model for ratings: P(y <= k) = F(threshold_k - eta).

    The response is whole numbers or an ordered categorical. The thresholds take the intercept's
    place, whatever the formula says of it. A positive coefficient raises the ratings.

    Parameters
    ----------
    link : {"logit", "probit", "cloglog"}
        F is logistic, normal, or 1 - exp(-exp(x)).

    The other arguments are those of ``glm``.

    Examples
    --------
    >>> import crossmix as cm
    >>> result = cm.ordinal("rating ~ temp + contact + (1|judge)", cm.datasets.load("wine")).fit()
    >>> result.thresholds.round(2).to_dict()
    {'1|2': -1.62, '2|3': 1.51, '3|4': 4.23, '4|5': 6.09}
    """
    options = {"subset": subset, "weights": weights, "offset": offset, "missing": missing}
    return glm(formula, data, family="ordinal", link=link, eval_env=eval_env, **options)
