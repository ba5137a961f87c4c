"""Every public name. The package offers these as its own."""

import gamformula.datasets as datasets
from gamformula.design.model_matrix import bs, expand_grid, model_matrix, ns, poly
from gamformula.errors import GamformulaError, GamformulaWarning
from gamformula.likelihoods.families import (
    Family,
    binomial,
    gamma,
    gaussian,
    inverse_gaussian,
    negative_binomial,
    poisson,
    quasi,
    quasibinomial,
    quasipoisson,
    tweedie,
)
from gamformula.likelihoods.links import Link
from gamformula.models.adaptive import adaptive
from gamformula.models.anova import anova
from gamformula.models.compare import compare
from gamformula.models.cox import coxph
from gamformula.models.fit import Fit
from gamformula.models.hare import hare
from gamformula.models.linear import gam, glm, lm
from gamformula.models.matched import clogit
from gamformula.models.ordinal import polr
from gamformula.models.storage import load
from gamformula.models.survreg import survreg
from gamformula.reports.table import Table
from gamformula.smooths.smoother import Smoother
from gamformula.survival.survdiff import survdiff
from gamformula.survival.survfit import survfit
from gamformula.survival.survsplit import survsplit
from gamformula.tools.describe import describe

__all__ = [
    "Family",
    "Fit",
    "GamformulaError",
    "GamformulaWarning",
    "Link",
    "Smoother",
    "Table",
    "adaptive",
    "anova",
    "binomial",
    "bs",
    "clogit",
    "compare",
    "coxph",
    "datasets",
    "describe",
    "expand_grid",
    "gam",
    "gamma",
    "gaussian",
    "glm",
    "hare",
    "inverse_gaussian",
    "lm",
    "load",
    "model_matrix",
    "negative_binomial",
    "ns",
    "poisson",
    "polr",
    "poly",
    "quasi",
    "quasibinomial",
    "quasipoisson",
    "survdiff",
    "survfit",
    "survreg",
    "survsplit",
    "tweedie",
]
