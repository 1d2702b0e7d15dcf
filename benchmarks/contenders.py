"""Each contender prepares a case, and returns the function to time. That gives coefficients,
or a function that gives them once the clock has stopped."""

import re
import time

import numpy as np
import pandas as pd

from benchmarks import cases


def _fixed_part(formula):
    return re.sub(r" \+ \([^()]*\|[^()]*\)", "", formula)


def crossmix(case, summary=False, path=None, dispersion=None, **options):
    import crossmix as cm

    is_binary = case.family == "binomial"
    data, formula = (
        (path, cases.NETFLIX.replace("y ~", "liked ~" if is_binary else "y ~"))
        if path
        else case.make()
    )

    def run():
        is_linear = case.family == "gaussian"
        model = (
            cm.gls(formula, data, dispersion=dispersion)
            if is_linear
            else cm.glm(formula, data, **case.options)
        )
        fit = model.fit(**options)
        assert fit.converged
        if summary:
            str(fit.summary())
        errors = fit.bse
        return lambda: {
            "params": list(fit.params),
            "bse": list(errors),
            "vcomp": fit.vcomp.to_dict(),
            "vcomp_se": fit.vcomp_se.to_dict() if options.get("method") != "moments" else {},
            "solver": fit.solver,
        }

    return run


def _groupings(formula):
    return re.findall(r"\|([\w:]+)", formula)


def glmm(case):
    """From the frame to the standard errors, by REML or Laplace, with its default tests."""
    import glmm

    frame, formula = case.make()
    frame = frame.astype({name: str for group in _groupings(formula) for name in group.split(":")})
    for name in re.findall(r"C\((\w+)\)", formula):
        frame[name], formula = frame[name].astype(str), formula.replace(f"C({name})", name)

    def run():
        fit = glmm.fit(frame, formula, case.family)
        assert len(fit.se)
        return {"params": list(fit.beta)}

    return run


def statsmodels(case):
    import statsmodels.formula.api as smf

    frame, formula = case.make()

    def run():
        model = (smf.logit if case.family == "binomial" else smf.ols)(_fixed_part(formula), frame)
        fit = model.fit(disp=False) if case.family == "binomial" else model.fit()
        return {"params": list(fit.params), "bse": list(fit.bse)}

    return run


def gpboost(case):
    """The fit alone, given its design matrix and without standard errors."""
    import gpboost as gpb
    import patsy

    frame, formula = case.make()
    y, x = map(np.asarray, patsy.dmatrices(_fixed_part(formula), frame))
    groups = np.column_stack(
        [frame.groupby(group.split(":")).ngroup() for group in _groupings(formula)]
    )

    def run():
        likelihood = {"binomial": "bernoulli_logit"}.get(case.family, case.family)
        model = gpb.GPModel(group_data=groups, likelihood=likelihood)
        model.fit(y=y[:, 0], X=x)
        return {"params": list(np.asarray(model.get_coef())[0])}

    return run


def mixedlm(case):
    from mixedlm import lmer

    frame, formula = case.make()

    def run():
        fit = lmer(re.sub(r"C\((\w+)\)", r"\1", formula), frame)
        fit.vcov()
        return {"params": list(fit.fixef().values())}

    return run


def streaming(case):
    """Reports the time outside the source, which stands for reading."""
    import crossmix as cm

    part = next(cases.netflix_parts(100_000_000, predictors=0))[["user", "movie", "y"]]

    def run():
        reading = [0.0]

        def source():
            for number in range(case.size // len(part)):
                start = time.perf_counter()
                shifted = part.assign(user=(part["user"] + 4799 * number) % cases.NETFLIX_SHAPE[0])
                reading[0] += time.perf_counter() - start
                yield shifted

        assert np.isfinite(cm.variance_components(source, "y", ["user", "movie"]).scale_se)
        return {"reading": reading[0]}

    return run


def prediction(case, intervals):
    import crossmix as cm

    frame, formula = case.make()
    fit = cm.gls(formula, frame).fit()
    fit.get_prediction(frame.head())
    new = pd.concat([frame, frame], ignore_index=True)

    def run():
        assert len(
            fit.get_prediction(new).summary_frame() if intervals else fit.predict(new)
        ) == len(new)
        return {}

    return run
