"""What a saved fit may hold, under names that never change. Nothing else is written or made.

A class may move or be renamed: only the right side of its line changes. Its fields are written by
name, so a new field needs a default, and a renamed one needs a new format version.
"""

from functools import cache
from importlib import import_module

FITS = {
    "lm": "models.linear.LmFit",
    "glm": "models.linear.GlmFit",
    "coxph": "models.cox.CoxFit",
    "clogit": "models.matched.MatchedFit",
    "survreg": "models.survreg.SurvregFit",
    "polr": "models.ordinal.PolrFit",
    "adaptive glm": "models.adaptive.AdaptiveGlmFit",
    "adaptive coxph": "models.adaptive.AdaptiveCoxFit",
    "adaptive clogit": "models.adaptive.AdaptiveMatchedFit",
    "hazard": "models.hazard.HazardFit",
    "hare": "models.hare.HareFit",
}

RECORDS = {
    "note": "errors.Note",
    "formula": "formula.terms.Formula",
    "formula term": "formula.terms.FormulaTerm",
    "recipe": "design.recipe.Recipe",
    "memory": "design.memory.Memory",
    "extent": "design.extents.Extent",
    "term layout": "models.term_pictures.Layout",
    "factor": "design.values.Factor",
    "matrix": "design.values.Matrix",
    "dates": "design.values.Dates",
    "contrasts": "design.values.Contrasts",
    "number labels": "design.labels.NumberLabels",
    "crossed labels": "design.labels.CrossedLabels",
    "parametric term": "design.parametric.ParametricTerm",
    "coding": "design.parametric.Coding",
    "smooth term": "design.smooth_columns.SmoothTerm",
    "random effect": "design.smooth_columns.RandomEffect",
    "time-varying term": "design.smooth_columns.TimeVarying",
    "by": "design.smooth_columns.By",
    "axis": "design.smooth_bases.Axis",
    "lines": "design.smooth_bases.Lines",
    "curve basis": "design.smooth_bases.CurveBasis",
    "surface basis": "design.smooth_bases.SurfaceBasis",
    "tensor basis": "design.smooth_bases.TensorBasis",
    "margin": "design.smooth_bases.Margin",
    "piecewise polynomials": "smooths.piecewise.Piecewise",
    "thin-plate surface": "smooths.thin_plate.Surface",
    "local regression": "smooths.local_regression.LocalRegression",
    "kernel": "smooths.local_regression.Kernel",
    "running lines": "smooths.running_lines.RunningLines",
    "supersmoother": "smooths.running_lines.SuperSmoother",
    "tabulated curve": "smooths.mesh.Tabulated",
    "draped surface": "smooths.mesh.Draped",
    "fitted curve": "solvers.curves.FittedCurve",
    "covariance": "solvers.covariance.Covariance",
    "conventions": "likelihoods.base.Conventions",
    "risk sets": "likelihoods.risk_sets.RiskSets",
    "jumps": "likelihoods.cox.Jumps",
    "baseline": "survival.baseline.Baseline",
    "concordance": "inference.concordance.Concordance",
    "search": "models.candidates.Search",
    "search path": "solvers.spline_path.Path",
    "search step": "solvers.spline_path.Step",
    "summary": "reports.summary.Summary",
    "robust": "models.request.Robust",
    "withheld": "models.storage.Withheld",
}


@cache
def located(place: str) -> type:
    """The class at one of the places above."""
    module, _, name = place.rpartition(".")
    found: type = getattr(import_module(f"gamformula.{module}"), name)
    return found


def name_of(kind: type, names: dict[str, str]) -> str | None:
    """The name under which a class is listed, if it is."""
    place = f"{kind.__module__}.{kind.__qualname__}"
    return next((name for name, own in names.items() if f"gamformula.{own}" == place), None)
