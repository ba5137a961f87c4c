"""Every public name. The package offers these as its own."""

import gamformula.datasets as datasets
from gamformula.across_fits import anova, compare, regression_table
from gamformula.errors import GamformulaError, GamformulaWarning
from gamformula.fit import Fit, load
from gamformula.fitting.imputations import Imputations
from gamformula.likelihoods.families import (
    Family,
    beta,
    binomial,
    gamma,
    gaussian,
    inverse_gaussian,
    negative_binomial,
    poisson,
    quasi,
    quasibinomial,
    quasipoisson,
    student_t,
    tweedie,
)
from gamformula.likelihoods.links import Link
from gamformula.models.adaptive import adaptive
from gamformula.models.clogit import ClogitFit, clogit
from gamformula.models.correlated import GeeFit, GlsFit, gee, gls
from gamformula.models.coxph import CoxFit, coxph
from gamformula.models.crr import CrrFit, crr
from gamformula.models.hare import HareFit, HazardFit, hare
from gamformula.models.linear import GlmFit, LmFit, gam, glm, lm
from gamformula.models.mixed import GlmerFit, LmerFit, glmer, lmer
from gamformula.models.multinom import MultinomFit, multinom
from gamformula.models.polr import PolrFit, polr
from gamformula.models.rq import RqFit, rq
from gamformula.models.searched import AdaptiveFit
from gamformula.models.survreg import SurvregFit, survreg
from gamformula.reports.paper import PaperTable
from gamformula.reports.summary import Summary
from gamformula.reports.table import Table
from gamformula.smooths.smoother import Smoother
from gamformula.survival.state_curves import StateCurves
from gamformula.survival.survdiff import SurvivalTest, survdiff
from gamformula.survival.survfit import SurvivalCurves, survfit
from gamformula.survival.survsplit import survsplit
from gamformula.survival.tmerge import tmerge
from gamformula.tools.bootstrap_result import Bootstrap
from gamformula.tools.cross_validation import CrossValidation
from gamformula.tools.describe import Description, describe
from gamformula.tools.impute import impute
from gamformula.tools.intervals import WaldTest
from gamformula.tools.model_matrix import bs, expand_grid, model_matrix, ns, poly
from gamformula.tools.profiles import Profile
from gamformula.tools.proportionality import ProportionalHazardsTest
from gamformula.tools.smooth_checks import SimulatedDf
from gamformula.tools.table_one import table_one

__all__ = [
    "AdaptiveFit",
    "Bootstrap",
    "ClogitFit",
    "CoxFit",
    "CrossValidation",
    "CrrFit",
    "Description",
    "Family",
    "Fit",
    "GamformulaError",
    "GamformulaWarning",
    "GeeFit",
    "GlmFit",
    "GlmerFit",
    "GlsFit",
    "HareFit",
    "HazardFit",
    "Imputations",
    "Link",
    "LmFit",
    "LmerFit",
    "MultinomFit",
    "PaperTable",
    "PolrFit",
    "Profile",
    "ProportionalHazardsTest",
    "RqFit",
    "SimulatedDf",
    "Smoother",
    "StateCurves",
    "Summary",
    "SurvivalCurves",
    "SurvivalTest",
    "SurvregFit",
    "Table",
    "WaldTest",
    "adaptive",
    "anova",
    "beta",
    "binomial",
    "bs",
    "clogit",
    "compare",
    "coxph",
    "crr",
    "datasets",
    "describe",
    "expand_grid",
    "gam",
    "gamma",
    "gaussian",
    "gee",
    "glm",
    "glmer",
    "gls",
    "hare",
    "impute",
    "inverse_gaussian",
    "lm",
    "lmer",
    "load",
    "model_matrix",
    "multinom",
    "negative_binomial",
    "ns",
    "poisson",
    "polr",
    "poly",
    "quasi",
    "quasibinomial",
    "quasipoisson",
    "regression_table",
    "rq",
    "student_t",
    "survdiff",
    "survfit",
    "survreg",
    "survsplit",
    "table_one",
    "tmerge",
    "tweedie",
]
