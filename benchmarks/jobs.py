"""The jobs that compare.py times: our call and each peer's, on a frame `d`."""

import numpy as np
import pandas as pd
from study import LINEAR, MEASURES, MODELS, simulate

X = " + ".join(MEASURES[:5])
GAPS = ("gap0", "gap1", "gap2", "m3", "m4", "y")
FACTORS = ["region", "clinic", "patient", "arm"]

# What each Python contender imports. One whose name begins with "R " loads the package named next.
IMPORTS = {
    "gamformula": "import gamformula as gf",
    "statsmodels": "import statsmodels.api as sm, statsmodels.formula.api as smf\n"
    "from statsmodels.othermod.betareg import BetaModel",
    "glum": "from glum import GeneralizedLinearRegressor as Glum",
    "pyGAM": "from pygam import LogisticGAM, s, l",
    "gpboost": "from gpboost import GPModel",
}


def frame(rows: int) -> pd.DataFrame:
    """The simulated study, with ten rows to a patient and further kinds of outcome."""
    d, rng = simulate(rows), np.random.default_rng(1)
    patient = rng.integers(rows // 10, size=rows)
    level, slope = rng.normal(size=(2, rows // 10))[:, patient]
    eta = d[MEASURES[:5]].to_numpy() @ np.linspace(0.4, -0.3, 5)
    chance, clinic = 1 / (1 + np.exp(-eta)), rng.normal(size=800)[d.clinic.cat.codes]
    relapse, leaving = rng.exponential(np.exp(7 - eta - 0.8 * level)), rng.uniform(0, 3000, rows)
    return d.assign(
        patient=[f"p{k}" for k in patient],
        arm=rng.choice(["a", "b", "c"], rows),
        y=eta + rng.standard_t(5, rows),
        score=eta + 0.8 * level + 0.4 * (slope * d.m0 + clinic) + rng.normal(size=rows),
        worse=(eta + 0.8 * level + rng.logistic(size=rows) > 0).astype(int),
        until=np.ceil(np.minimum(relapse, leaving)),
        relapsed=(relapse < leaving).astype(int),
        cause=d.died * rng.choice([1, 2], rows),
        kind=(np.outer(eta, [0, 1, -1, 0.5]) + rng.gumbel(size=(rows, 4))).argmax(axis=1),
        count=rng.poisson(rng.gamma(5, np.exp(1 + eta) / 5)) * (rng.random(rows) < 0.7),
        share=rng.beta(20 * chance, 20 * (1 - chance)).clip(1e-4, 1 - 1e-4),
        **{f"gap{j}": d[f"m{j}"].mask(rng.random(rows) < 0.2) for j in range(3)},
    )


def _glum(name: str) -> str:
    model = MODELS[name]
    return (
        f"Glum(family={model.family!r}, alpha=0, formula={model.formula!r}, drop_first=True).fit(d)"
    )


def _gpboost(y: str, groups: list[str], likelihood: str) -> str:
    return (
        f"GPModel(group_data=d[{groups}].apply(lambda g: g.cat.codes), likelihood={likelihood!r})"
        f".fit(y=d.{y}.astype(float), X=d[{MEASURES[:5]}].assign(one=1.0))"
    )


F = {name: model.formula for name, model in MODELS.items()} | {
    "small": "ill ~ m0 + m1 + m2 + arm",
    "slopes": f"score ~ {X} + (m0 | patient)",
    "crossed": f"score ~ {X} + (1 | patient) + (1 | clinic)",
    "glmer": f"worse ~ {X} + (1 | patient)",
}
OURS = {name: f"{model.call}.se" for name, model in MODELS.items()}

# Each job's rows, our call, and the peers'.
JOBS = {
    "logistic, 38 columns": (
        200_000,
        OURS["logistic"],
        {
            "R stats": f"glm({F['logistic']}, binomial, d)",
            "R fixest": f"feglm(ill ~ {LINEAR} | region, d, binomial)",
            "statsmodels": f"smf.logit({F['logistic']!r}, d).fit(disp=0)",
            "glum": _glum("logistic"),
        },
    ),
    "200 small logistic fits": (
        200,
        f"[gf.glm({F['small']!r}, d, family='binomial') for _ in range(200)]",
        {
            "R stats": f"for (i in 1:200) glm({F['small']}, binomial, d)",
            "statsmodels": f"[smf.logit({F['small']!r}, d).fit(disp=0) for _ in range(200)]",
        },
    ),
    "Poisson, 800 levels": (
        200_000,
        OURS["800 levels"],
        {
            "R fixest": f"fepois(visits ~ {LINEAR} | clinic, d)",
            "glum": _glum("800 levels"),
        },
    ),
    "Poisson, 800 by 20,000 levels": (
        200_000,
        f"gf.glm('visits ~ {X} + clinic + patient', d, family='poisson').se",
        {
            "R fixest": f"fepois(visits ~ {X} | clinic + patient, d, notes = FALSE)",
            "pyfixest": f"pyfixest.fepois('visits ~ {X} | clinic + patient', d)",
        },
    ),
    "Cox": (
        200_000,
        OURS["Cox"],
        {
            "R survival": f"coxph({F['Cox']}, d)",
            "lifelines": "lifelines.CoxPHFitter()"
            f".fit(d[{[*MEASURES, 'days', 'died']}], 'days', 'died')",
        },
    ),
    "matched 1:3": (
        200_000,
        OURS["matched 1:3"],
        {
            "R survival": f"clogit({F['matched 1:3']}, d, method = 'breslow')",
        },
    ),
    "three splines of 4 df": (
        200_000,
        OURS["splines"],
        {
            "R gam": f"gam({F['splines']}, binomial, d)",
            "pyGAM": "LogisticGAM(s(0) + s(1) + s(2) + l(3))"
            ".fit(d[['age', 'm0', 'm1', 'm2']], d.ill)",
        },
    ),
    "three splines by REML": (
        200_000,
        OURS["REML"],
        {
            "R mgcv": f"bam({F['REML']}, binomial, d, discrete = TRUE)",
        },
    ),
    "random slopes": (
        200_000,
        f"gf.lmer({F['slopes']!r}, d).se",
        {
            "R lme4": f"lmer({F['slopes']}, d)",
            "mixedlm": f"mixedlm.lmer({F['slopes']!r}, d)",
        },
    ),
    "crossed random effects": (
        100_000,
        f"gf.lmer({F['crossed']!r}, d).se",
        {
            "R lme4": f"lmer({F['crossed']}, d)",
            "gpboost": _gpboost("score", ["patient", "clinic"], "gaussian"),
        },
    ),
    "logistic mixed model": (
        100_000,
        f"gf.glmer({F['glmer']!r}, d, family='binomial').se",
        {
            "R lme4": f"glmer({F['glmer']}, d, binomial)",
            "gpboost": _gpboost("worse", ["patient"], "bernoulli_logit"),
        },
    ),
    "Cox with frailty": (
        50_000,
        f"gf.coxph('Surv(until, relapsed) ~ {X} + (1 | patient)', d).se",
        {
            "R survival": f"coxph(Surv(until, relapsed) ~ {X} + frailty(patient, 'gaussian'), d)",
        },
    ),
    "Fine and Gray": (
        5_000,
        f"gf.crr('Surv(days, factor(cause)) ~ {X}', d, cause='1').se",
        {
            "R cmprsk": "crr(d$days, d$cause, d[paste0('m', 0:4)])",
        },
    ),
    "hazard regression": (
        200,
        "gf.hare('Surv(days, died) ~ age + m0 + m1 + m2', d)",
        {
            "R polspline": "hare(d$days, d$died, as.matrix(d[c('age', 'm0', 'm1', 'm2')]))",
        },
    ),
    "multinomial": (
        100_000,
        f"gf.multinom('factor(kind) ~ {X}', d).se",
        {
            "R nnet": f"vcov(multinom(factor(kind) ~ {X}, d, trace = FALSE, Hess = TRUE))",
            "statsmodels": f"smf.mnlogit('kind ~ {X}', d).fit(disp=0).bse",
        },
    ),
    "zero-inflated Poisson": (
        100_000,
        f"gf.glm('count ~ {X}', d, family='poisson', zero='~ m0').se",
        {
            "R pscl": f"zeroinfl(count ~ {X} | m0, d)",
            "statsmodels": f"sm.ZeroInflatedPoisson.from_formula('count ~ {X}', d, "
            "exog_infl=sm.add_constant(d.m0)).fit(disp=0, maxiter=200).bse",
        },
    ),
    "negative binomial hurdle": (
        100_000,
        f"gf.glm('count ~ {X}', d, family='negative_binomial', hurdle='~ m0').se",
        {
            "R pscl": f"hurdle(count ~ {X} | m0, d, dist = 'negbin')",
        },
    ),
    "beta": (
        100_000,
        f"gf.glm('share ~ {X}', d, family='beta').se",
        {
            "R betareg": f"betareg(share ~ {X}, d)",
            "statsmodels": f"BetaModel.from_formula('share ~ {X}', d).fit(disp=0).bse",
        },
    ),
    "quantile": (
        100_000,
        f"gf.rq('y ~ {X}', d, tau=0.75).se",
        {
            "R quantreg": f"summary(rq(y ~ {X}, 0.75, d, method = 'fn'), se = 'nid')",
            "statsmodels": f"smf.quantreg('y ~ {X}', d).fit(0.75).bse",
        },
    ),
    "five imputations": (
        10_000,
        f"gf.impute(d[{list(GAPS)}], m=5, iterations=5, seed=1)",
        {
            "R mice": f"mice(d[c{GAPS}], m = 5, maxit = 5, printFlag = FALSE)",
        },
    ),
    "validation, 100 resamples": (
        10_000,
        f"gf.glm('ill ~ {X}', d, family='binomial').validate(100, seed=1)",
        {
            "R rms": f"validate(lrm(ill ~ {X}, d, x = TRUE, y = TRUE), B = 100)",
        },
    ),
}
