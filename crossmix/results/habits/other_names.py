"""What to use here in place of the names that statsmodels and lme4 have, and we do not."""

from typing import Any


def _by_name(advice: dict[str, str]) -> dict[str, str]:
    """Return advice by name, given it by lists of names."""
    return {name: text for names, text in advice.items() for name in names.split()}


_NO_SUMS = "A mixed model splits variances, not sums of squares. Use"
_INTERNAL = "That is part of another package's search. Ours is recorded in history and converged."

# Attributes of statsmodels' OLSResults, MixedLMResults and GLMResults, and R's methods for a fit.
OF_RESULTS = _by_name(
    {
        "rsquared rsquared_adj prsquared pseudo_rsquared": (
            "Use rsquared_marginal for the fixed effects alone, or rsquared_conditional."
        ),
        "ssr ess centered_tss uncentered_tss mse_model mse_total": (
            f"{_NO_SUMS} vcomp, scale and icc, or f_table() to test terms."
        ),
        "mse_resid": "Use scale, the residual variance.",
        "sigma": "Use scale ** 0.5.",
        "HC0_se HC1_se HC2_se HC3_se cov_HC0 cov_HC1 cov_HC2 cov_HC3 bsejac bsejhj covjac covjhj": (
            "That takes the rows as independent. Use fit(cov_type='cluster'), and then bse."
        ),
        "cov_kwds": "Use cov_type. The notes of summary() name the clusters.",
        "compare_f_test compare_lm_test compare_lr_test score_test anova": (
            "Use crossmix.anova(smaller, larger), drop1() or wald_test()."
        ),
        "conf_int_el el_test bootMer": "Use bootstrap(n), and its conf_int().",
        "condition_number eigenvals": (
            "Use numpy.linalg.svd(fit.model.exog). Aliased columns are dropped with a warning."
        ),
        "info_criteria extractAIC AIC BIC bic_llf bic_deviance llikAIC": "Use aic and bic.",
        "k_constant": "Use 'Intercept' in params, or df_model.",
        "df_modelwc": "Use n_params.",
        "k_re k_re2 k_vc": "Use cov_re, vcomp or n_params.",
        "load": "Use crossmix.load(path).",
        "remove_data": "Use save(path). The file holds no rows.",
        "normalized_cov_params": "Use cov_params() / scale.",
        "vcov hessv": "Use cov_params().",
        "outlier_test rstudent": "Use get_influence().resid_studentized.",
        "hatvalues get_hat_matrix_diag influence cooks_distance dfbeta": "Use get_influence().",
        "summary2 show print": "Use summary(), or tidy() for a DataFrame.",
        "wresid resid_working resid_anscombe resid_anscombe_scaled resid_anscombe_unscaled": (
            "Use resid_pearson or resid_quantile."
        ),
        "residuals": "Use resid, resid_pearson or resid_quantile.",
        "fitted mu": "Use fittedvalues.",
        "bse_re": "Use vcomp_se, or conf_int_vcomp().",
        "cov_re_unscaled": "Use cov_re[group] / scale.",
        "random_effects_cov": "Use random_effects_sd, or get_prediction() for a sum of effects.",
        "profile_re profile varianceProf logProf": "Use conf_int_vcomp(method='profile').",
        "confint": "Use conf_int() and conf_int_vcomp().",
        "get_nlfun": "Use bootstrap(n, function) for the error of a function of the estimates.",
        "params_object": "Use params, cov_re and vcomp.",
        "freepat": "Use fit(vcomp=...) to hold variances, and (x||g) for no correlation.",
        "cov_pen": "Penalties are not offered. Use fit(vcomp=...) to hold variances.",
        "hist fit_history mle_retvals mle_settings": "Use history and converged.",
        "initialize use_sqrt score_obsv": _INTERNAL,
        "get_distribution": "Use simulate(), or get_prediction() for intervals.",
        "deviance REMLcrit logLik llf_scaled devcomp": (
            "Use llf. For a linear fit, R's deviance and REML criterion are -2 * llf, and for "
            "another it is (resid_deviance ** 2).sum()."
        ),
        "llnull null_deviance null llr llr_pvalue": (
            "Use update() to fit the smaller model, and crossmix.anova to compare the two."
        ),
        "pearson_chi2": "Use (resid_pearson ** 2).sum(), or check() to test for overdispersion.",
        "family": "Use summary(), which names it.",
        "plot plot_added_variable plot_ceres_residuals plot_partial_residuals": (
            "Use plot_residuals(), plot_qq() or plot_effects()."
        ),
        "dotplot": "Use plot_effects().",
        "fixef": "Use params.",
        "ranef": "Use random_effects, and random_effects_sd for their uncertainty.",
        "coef coefs": "Use params. For each level's own, add params to random_effects[group].",
        "VarCorr formatVC mkVarCorr": "Use cov_re and vcomp, or tidy().",
        "isSingular": "Use singular.",
        "rePCA": "Use singular, or numpy.linalg.eigh(fit.cov_re[group]).",
        "isREML isLMM isGLMM isNLMM methTitle": "Use method and reml.",
        "ngrps": "Use n_groups.",
        "weights": "Use the column that you passed as weights=, at resid.index.",
        "refitML": "Use update(method='ml').",
        "getME getL getData model_matrix model_frame terms": (
            "Use model.exog, model.endog, params, cov_re and random_effects. The random effects' "
            "matrix is never formed."
        ),
        "emmeans lsmeans": "Use marginal_means(factor).",
        "ranova": "Use crossmix.anova(fit.update('... - (1|g)'), fit).",
        # The rest exist on fits of another kind.
        "get_margeff": (
            "In a linear model the marginal effects are params. Under an interaction, use "
            "marginal_means()."
        ),
        "odds_ratios rate_ratios resid_deviance resid_response thresholds thresholds_se alpha "
        "alpha_se inflation_params inflation_bse": (
            "That belongs to the fits of crossmix.glm. This linear fit has params and resid."
        ),
        "dispersion_params dispersion_bse dispersion_vcomp dispersion_effects lowrank": (
            "That belongs to the fits of crossmix.gls."
        ),
    }
)

# lme4's exported functions, and statsmodels' entry points, as names in the package.
OF_PACKAGE = {name: f"On a fit: {text}" for name, text in OF_RESULTS.items()} | _by_name(
    {
        "lmer Lmer": "Use crossmix.gls(formula, data).fit().",
        "glmer glmmTMB BinomialBayesMixedGLM PoissonBayesMixedGLM GLM Logit Poisson": (
            "Use crossmix.glm(formula, data, family=...).fit(), or CrossedGLM for arrays."
        ),
        "glmer_nb negative_binomial negativebinomial": (
            "Use crossmix.glm(formula, data, family='negative_binomial')."
        ),
        "clmm": "Use crossmix.ordinal(formula, data).fit().",
        "nlmer nlformula nlmerControl": (
            "Nonlinear models are not offered. For a curve, use a spline such as cr(x, df=4)."
        ),
        "ols wls lm OLS WLS": (
            "Use statsmodels for a model without random effects, or a fit's compare_naive()."
        ),
        "lmList": "Use statsmodels' ols on each group, or (x|g) to shrink those lines together.",
        "lmerControl glmerControl": "Use fit(tol=, maxiter=, solver=).",
        "allFit checkConv": "Use a fit's converged, or compare fit(solver=...) for both solvers.",
        "update drop1 refit simulate predict summary": "Use the fit's method of that name.",
        "findbars nobars subbars expandDoubleVerts dummy factorize isNested": (
            "Use a fit's update() to change its terms, and diagnose() to see how factors meet."
        ),
        "sdcor2cov cov2sdcor Cv_to_Sv Cv_to_Vv Sv_to_Cv Vv_to_Cv mlist2vec vec2mlist vec2STlist": (
            "Use a fit's cov_re, which has plain covariance matrices."
        ),
        "GHrule GQdk GQN": "Use fit('quadrature'), which chooses its own points.",
        "lFormula glFormula mkReTrms mkNewReTrms mkRespMod mkMerMod mkDataTemplate mkParsTemplate "
        "mkLmerDevfun mkGlmerDevfun updateGlmerDevfun devfun2 optimizeLmer optimizeGlmer "
        "glmerLaplaceHandle glmFamily glmResp lmResp lmerResp nlsResp merPredD rePos golden "
        "Nelder_Mead NelderMead nlminbwrap nloptwrap": (
            "That is a step inside lme4's fit. Use fit(vcomp=..., scale=...).llf for the "
            "likelihood at given variances."
        ),
        "CrossedRegressor CrossedClassifier": "Import it from crossmix.sklearn.",
    }
)


# Attributes of statsmodels' MixedLM, as a model.
OF_MODELS = _by_name(
    {
        "predict get_distribution": "Use the fit's predict() or simulate().",
        "groups group_labels n_groups row_indices group_list": (
            "Use the fit's n_groups, or the keys of its random_effects."
        ),
        "exog_re exog_vc": "The random effects' matrices are never formed. Use formula.",
        "data": "Use exog_names and endog_names. The fit's resid has the index of the rows used.",
        "loglike score hessian information": "Use fit(vcomp=..., scale=...).llf.",
        "fit_regularized": "Penalties are not offered. Use fit().",
        "k_fe k_re k_re2 k_vc k_params": "Use the fit's k_fe, cov_re or n_params.",
    }
)


def no_attribute(owner: Any, name: str, advice: dict[str, str] = OF_RESULTS) -> AttributeError:
    """Return the error for a name that a fit or a model lacks, with our way to do it if one is
    known."""
    message = f"{type(owner).__name__} has no attribute {name!r}. {advice.get(name, '')}"
    return AttributeError(message.strip(), name=name, obj=owner)
