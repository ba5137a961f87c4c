"""What a saved fit holds, under names that never change. Nothing else is written or made.

Classes and attributes may move or be renamed freely; the text in this file may only grow. A new
field needs a default. Any other change needs a new `VERSION`, and an upgrade from the last.
"""

from dataclasses import dataclass
from typing import Any

from gamformula.design.bars import BarTerm
from gamformula.design.extents import Extent
from gamformula.design.group_curves import Departures, RandomCurves
from gamformula.design.group_inverse import SparseInverse
from gamformula.design.labels import CrossedLabels, NumberLabels
from gamformula.design.memory import Memory
from gamformula.design.parametric import Coding, ParametricTerm
from gamformula.design.predictors import Predictor
from gamformula.design.recipe import Recipe
from gamformula.design.ridge import RidgeTerm
from gamformula.design.smooth_bases import (
    Axis,
    CurveBasis,
    LevelMargin,
    Lines,
    Margin,
    SurfaceBasis,
    SurfaceMargin,
    TensorBasis,
)
from gamformula.design.smooth_columns import By, RandomEffect, SmoothTerm, TimeVarying
from gamformula.design.values import Contrasts, Dates, Factor, Matrix
from gamformula.errors import Note
from gamformula.fitting.call import ModelCall, Robust, Withheld
from gamformula.fitting.estimates import Estimates
from gamformula.fitting.figure import Figure
from gamformula.fitting.model import FittedModel
from gamformula.fitting.search_options import Search
from gamformula.formula.nodes import Bar
from gamformula.formula.terms import Formula, FormulaTerm
from gamformula.inference.concordance import Concordance
from gamformula.likelihoods.base import Conventions
from gamformula.likelihoods.cox import Jumps
from gamformula.likelihoods.risk_sets import RiskSets
from gamformula.reports.summary import Summary
from gamformula.smooths.local_regression import Kernel, LocalRegression
from gamformula.smooths.mesh import Draped, Tabulated
from gamformula.smooths.piecewise import Piecewise
from gamformula.smooths.running_lines import RunningLines, SuperSmoother
from gamformula.smooths.thin_plate import Surface
from gamformula.solvers.covariance import Covariance
from gamformula.solvers.curves import FittedCurve
from gamformula.solvers.mixed.variances import Uncertainty
from gamformula.solvers.spline_path import Path, Step
from gamformula.survival.baseline import Baseline
from gamformula.tools.correlated_errors import correlation
from gamformula.tools.mixed_summary import variance_method
from gamformula.tools.new_rows import blind_spots, column_means
from gamformula.tools.random_effects import conditional_errors, effect_factors
from gamformula.tools.smoothness import smoothing_parameters, smoothing_score
from gamformula.tools.summary import footnotes, summary
from gamformula.tools.term_pictures import Layout, term_layouts
from gamformula.tools.typical_values import centres, extents
from gamformula.tools.unconditional import curves_with_bias, smoothness_covariance

VERSION = 2


@dataclass(frozen=True)
class Record:
    """A dataclass and its stored fields. One whose attribute has another name is `field=name`."""

    kind: type
    fields: str

    @property
    def attributes(self) -> dict[str, str]:
        """The attribute behind each stored field."""
        return {word.split("=")[0]: word.split("=")[-1] for word in self.fields.split()}


CALL = Record(ModelCall, "formula robust search")
ESTIMATES = Record(
    Estimates,
    "recipe conventions labels params aliased diverging curves converged history eta_range notes "
    "steps searches",
)
# Those of every fit. A `ModelKind` lists its own.
FIGURES: list[Figure[Any]] = [each for each in vars(FittedModel).values() if type(each) is Figure]
FIGURES += [smoothness_covariance, curves_with_bias, centres]
FIGURES += [column_means, blind_spots, extents, term_layouts, footnotes, summary]
FIGURES += [effect_factors, conditional_errors, variance_method, correlation]
FIGURES += [smoothing_parameters, smoothing_score]
RECORDS = {
    "formula": Record(Formula, "text response terms offsets intercept removed notes others"),
    "formula term": Record(FormulaTerm, "variables predictor"),
    "recipe": Record(
        Recipe,
        "formula terms intercept columns memory offsets loose_offset strata strata_levels "
        "response_levels excluded predictors",
    ),
    "predictor": Record(Predictor, "name intercept labels affixes offsets"),
    "memory": Record(Memory, "kinds summaries states obstacles functions"),
    "extent": Record(Extent, "name kind discrete marks typical levels"),
    "term layout": Record(Layout, "extents sources"),
    "factor": Record(Factor, "codes levels ordered kind contrasts"),
    "matrix": Record(Matrix, "values names"),
    "dates": Record(Dates, "days local"),
    "contrasts": Record(Contrasts, "scheme base count"),
    "number labels": Record(NumberLabels, "numbers"),
    "crossed labels": Record(CrossedLabels, "parts picks prefixes separator"),
    "parametric term": Record(ParametricTerm, "label codings affixes"),
    "coding": Record(Coding, "node suffixes levels dummies table"),
    "smooth term": Record(
        SmoothTerm,
        "label inputs penalties by df smoother basis means affixes sp id log_volume levels shapes",
    ),
    "random curves": Record(
        RandomCurves,
        "label inputs penalties by df smoother levels cells unit basis affixes sp id log_volume",
    ),
    "departures": Record(
        Departures, "label inputs penalties by df smoother basis levels affixes sp id log_volume"
    ),
    "ridge": Record(RidgeTerm, "label codings variances theta df affixes"),
    "random effect": Record(
        RandomEffect,
        "label inputs penalties by df smoother levels cells unit affixes sp id log_volume",
    ),
    "time-varying term": Record(
        TimeVarying, "label inputs penalties by df smoother basis affixes sp id log_volume"
    ),
    "bar": Record(Bar, "effects variables groups"),
    "bar term": Record(BarTerm, "bar intercept slopes levels affixes"),
    "sparse inverse": Record(SparseInverse, "root sides middle"),
    "uncertainty": Record(Uncertainty, "root slopes kenward_roger"),
    "by": Record(By, "node unit levels first"),
    "axis": Record(Axis, "centre scale period"),
    "lines": Record(Lines, "penalties"),
    "curve basis": Record(CurveBasis, "axis functions penalties edges"),
    "surface basis": Record(SurfaceBasis, "functions penalties"),
    "tensor basis": Record(TensorBasis, "margins chosen penalties mixing"),
    "surface margin": Record(SurfaceMargin, "surface means penalty"),
    "level margin": Record(LevelMargin, "penalty"),
    "margin": Record(Margin, "axis functions penalty"),
    "piecewise polynomials": Record(Piecewise, "breaks coefficients"),
    "thin-plate surface": Record(Surface, "centre scale order knots loadings"),
    "local regression": Record(LocalRegression, "span degree"),
    "kernel": Record(Kernel, "bandwidth"),
    "running lines": Record(RunningLines, "span"),
    "supersmoother": Record(SuperSmoother, ""),
    "tabulated curve": Record(Tabulated, "axes values"),
    "draped surface": Record(Draped, "centre scale surface"),
    "fitted curve": Record(FittedCurve, "label edf shape errors coefficients covariance penalty"),
    "covariance": Record(Covariance, "root swept"),
    "conventions": Record(
        Conventions,
        "estimated_dispersion absorbs_constant holds_extra residual_types dispersion_counts "
        "sum_of_squares depends_on_design least_squares models_mean partial "
        "weights_count_subjects maximises_dispersion quadratic quasi correlated estimating "
        "uses_t",
    ),
    "risk sets": Record(RiskSets, "ranks strata runs last before events"),
    "jumps": Record(Jumps, "log_hazard relative_variance slopes"),
    "baseline": Record(Baseline, "times grid counts records jumps bases entries"),
    "concordance": Record(Concordance, "estimate se"),
    "search": Record(
        Search,
        "formula keep interaction_order basis max_size criterion knots min_span time path "
        "labels changes notes",
    ),
    "search path": Record(Path, "steps nobs dispersion n_extra"),
    "search step": Record(Step, "stage change functions size deviance loglik"),
    "summary": Record(Summary, "parts coefficients smooths tests"),
    "robust": Record(Robust, "kind cluster small_sample strata fpc lags"),
    "withheld": Record(Withheld, ""),
    "note": Record(Note, "code text subject counts_rows"),
}
