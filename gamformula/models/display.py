"""The plots of a fit."""

import inspect
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from gamformula.arrays import Flags, Floats
from gamformula.design.extents import positions_of
from gamformula.design.term import Term
from gamformula.design.values import Surv
from gamformula.errors import GamformulaError, fraction, listing, one_of, warn, whole_number
from gamformula.formula.nodes import Name
from gamformula.models.quantities import named
from gamformula.models.term_pictures import TermPictures
from gamformula.plots import diagnostics
from gamformula.plots.canvas import Axes, Panels, Target, one_or_all, panels
from gamformula.plots.inference import forest
from gamformula.plots.terms import draw_pictures
from gamformula.survival.survfit import SurvivalCurves, survfit

Names = str | Sequence[str] | None

_MOST_PANELS = 36


class Display(TermPictures):
    """`plot`. Each kind is a method `_plot_<kind>`, whose keywords are its options."""

    def plot(
        self,
        kind: str = "terms",
        *,
        terms: Names = None,
        residuals: bool | None = None,
        bands: bool | None = None,
        rug: bool | None = None,
        exponentiate: bool | None = None,
        level: float | None = None,
        lags: int | None = None,
        ax: Target = None,
    ) -> Any:
        """Draw the fit. This needs matplotlib.

        Parameters
        ----------
        kind
            "terms": each term's part in the linear predictor, as `predict(type="terms")` gives it.
            "effects": the predicted response against each column, as `effects` gives it.
            "forest": the coefficients or their ratios, with the intervals of `confint`; those of
            bases such as `ns` only on request.
            "diagnostics": the four plots of residuals and influence.
            "influence": how far each row, or each matched set, moves each coefficient.
            "autocorrelation": of the residuals, in the order of the rows.
            "schoenfeld": a Cox model's coefficients over time.
            "log-minus-log": Kaplan-Meier curves by each column, for a survival model.
        terms
            The terms or coefficients to draw. "effects" and "log-minus-log" take columns, and
            "effects" also takes "a:b" for a curve in `a` at each level or quartile of `b`.
        residuals
            For "terms": whether to add partial residuals to each curve. By default not.
        bands, rug
            For "terms" and "effects": whether to draw the limits, which for terms are two standard
            errors, and to mark the observed values. By default both.
        exponentiate
            For "forest": whether to draw ratios. By default, where they have a meaning.
        level
            For "forest" and "effects": the confidence level. By default 0.95.
        lags
            For "autocorrelation": how many. By default 10 log10(rows).
        ax
            The matplotlib axes to draw in, one for each panel. By default those of a new figure.

        Returns
        -------
        The axes of a lone panel, or a flat array of several.

        Examples
        --------
        >>> fit = gf.gam("Ozone ~ s(Temp, 4) + s(Wind, 4)", gf.datasets.load("airquality"))
        >>> [ax.get_xlabel() for ax in fit.plot(residuals=True)]
        ['Temp', 'Wind']
        """
        kinds = {
            name[6:].replace("_", "-"): name for name in dir(self) if name.startswith("_plot_")
        }
        draw = getattr(self, kinds[one_of("kind", kind, kinds)])
        options = {
            "terms": [terms] if isinstance(terms, str) else terms,
            "residuals": residuals,
            "bands": bands,
            "rug": rug,
            "exponentiate": exponentiate,
            "level": None if level is None else fraction("level", level),
            "lags": None if lags is None else whole_number("lags", lags),
        }
        options = {name: value for name, value in options.items() if value is not None}
        if unwanted := [name for name in options if name not in inspect.signature(draw).parameters]:
            raise GamformulaError(f"A plot of kind {kind!r} takes no {'= or '.join(unwanted)}=.")
        if not isinstance(options.get("terms", []), list | tuple | pd.Index | np.ndarray):
            raise GamformulaError(f"terms must be a label or a list of labels, not {terms!r:.60}.")
        return draw(ax, **options)

    def _plot_terms(
        self,
        ax: Target,
        terms: Names = None,
        residuals: bool = False,
        bands: bool = True,
        rug: bool = True,
    ) -> Axes | Panels:
        labels = (
            _few(self.terms, "terms") if terms is None else [self._term(name) for name in terms]
        )
        if lost := [label for label in labels if label not in self._layouts]:
            problem = f"{listing(lost)} has several columns and no variable to be drawn against."
            if len(lost) == len(labels):
                raise GamformulaError(f'{problem} Use plot("forest").')
            warn(f"{problem} It is left out.")
        partial = None
        if residuals:
            partial = np.full((len(self._live.rows.rows), len(self.terms)), np.nan)
            partial[self._has_weight] = self._counted(self.residuals("partial"))
        pictures = []
        for label in (label for label in labels if label not in lost):
            j = self.terms.index(label)
            own = None if partial is None else partial[:, j]
            pictures += self._term_pictures(self._recipe.terms[j], own)
        return draw_pictures(pictures, bands=bands, rugs=rug, zero=True, ax=ax)

    def _plot_effects(
        self,
        ax: Target,
        terms: Names = None,
        level: float = 0.95,
        bands: bool = True,
        rug: bool = True,
    ) -> Axes | Panels:
        pictures = []
        for name in _few(self._predictors, "columns") if terms is None else terms:
            columns = [name] if name in self._extents else [n.strip() for n in str(name).split(":")]
            pictures += self._effect_pictures(columns, level)
        ratios = self._conventions.layout == "partial"
        return draw_pictures(pictures, bands=bands, rugs=rug, ratios=ratios, ax=ax)

    @property
    def _predictors(self) -> list[str]:
        """The columns that the terms read."""
        read = {
            name for term in self._recipe.terms for node in term.inputs for name in node.names()
        }
        return [name for name in self._extents if name in read]

    def _coefficients(self, terms: Names) -> list[str]:
        """The labels of the chosen coefficients; by default, of all but the intercept."""
        labels = [quantity.label for quantity in named(self, terms)]
        if not (labels := labels[int(terms is None and self._recipe.intercept) :]):
            raise GamformulaError("There is no coefficient to draw. For smooths, use plot().")
        return labels

    def _plot_forest(
        self, ax: Target, terms: Names = None, exponentiate: bool | None = None, level: float = 0.95
    ) -> Axes:
        ratio = self._ratio
        is_ratio = ratio is not None if exponentiate is None else bool(exponentiate)
        labels = self._coefficients(terms)
        if terms is None:
            # The coefficients of a basis such as ns(x, 3) mean nothing one by one.
            bases = {name for term in self._recipe.terms if _has_basis(term) for name in term.names}
            labels = [label for label in labels if label not in bases] or labels
        if others := [label for label in labels if label not in self.coef.index]:
            raise GamformulaError(
                f"A forest plot is for the labels of coef, not {listing(others)}."
            )
        # A fit that was saved without its rows cannot be profiled.
        method, word = ("wald", "Wald interval") if self._workings is None else (None, "interval")
        values = np.column_stack([self.coef[labels], self.confint(labels, level, method)])
        with np.errstate(over="ignore"):
            table = pd.DataFrame(
                np.exp(values) if is_ratio else values, labels, ["fit", "lwr", "upr"]
            )
        name = (ratio or "exp(coefficient)") if is_ratio else "Coefficient"
        return forest(table, xlabel=f"{name} ({100 * level:g}% {word})", ratios=is_ratio, ax=ax)

    def _counted(self, values: pd.Series | pd.DataFrame) -> Any:
        """Keep, of results by row, those of the fitted rows that have weight."""
        return values.iloc[self._shown_rows.searchsorted(self._live.rows.rows[self._has_weight])]

    @property
    def _has_weight(self) -> slice | Flags:
        weights = self._live.rows.weights
        return slice(None) if weights is None else weights > 0

    def _plot_diagnostics(self, ax: Target) -> Panels:
        measures, types = self.influence(), self._conventions.residual_types
        kind = "deviance" if "deviance" in types else types[0]
        columns = {
            "fitted": self.linear_predictor,
            "residual": self.residuals(kind),
            "standardised": measures["std_resid"],
            "cooks_distance": measures["cooks_d"],
        }
        layout = self._conventions.layout
        if layout in ("squares", "deviance"):
            room = (1 - measures["hat"]).where(measures["hat"] < 1).to_numpy()
            columns["leverage"] = measures["hat"]
            columns["pearson"] = self.residuals("pearson") / np.sqrt(self.dispersion * room)
        rows = pd.DataFrame({name: v.to_numpy() for name, v in columns.items()}, measures.index)
        return diagnostics.residual_diagnostics(
            self._counted(rows),
            fitted="Fitted value" if layout == "squares" else "Linear predictor",
            residual="Residual" if layout == "squares" else f"{kind.capitalize()} residual",
            n_params=self.edf,
            ax=ax,
        )

    def _plot_influence(self, ax: Target, terms: Names = None) -> Axes | Panels:
        by_set = "by" in inspect.signature(self.dfbeta).parameters
        changes = self.dfbeta(by="set") if by_set else self._counted(self.dfbeta())  # type: ignore[call-arg]
        labels = [label for label in self._coefficients(terms) if label in changes]
        scaled = (
            changes[_few(labels, "coefficients") if terms is None else labels] / self.se[labels]
        )
        return diagnostics.unit_influence(scaled, unit="Matched set" if by_set else "Row", ax=ax)

    def _plot_autocorrelation(self, ax: Target, lags: int | None = None) -> Axes:
        kind = "pearson" if "pearson" in self._conventions.residual_types else None
        x = self._counted(self.residuals(kind)).to_numpy()
        lags = min(lags or int(10 * np.log10(len(x))), len(x) - 1)
        x = x - x.mean()
        with np.errstate(all="ignore"):
            found = np.array([x[lag:] @ x[:-lag] for lag in range(1, lags + 1)]) / (x @ x)
        return diagnostics.autocorrelations(found, len(x), ax=ax)

    def _plot_schoenfeld(self, ax: Target, terms: Names = None) -> Any:
        if (zph := getattr(self, "zph", None)) is None:
            raise GamformulaError("Schoenfeld residuals belong to a Cox model; see gf.coxph.")
        test = zph()
        labels = [label for label in self._coefficients(terms) if label in test.residuals]
        return replace(test, residuals=test.residuals[labels]).plot(ax)

    def _plot_log_minus_log(self, ax: Target, terms: Names = None) -> Axes | Panels:
        rows = self._live.rows
        if not isinstance(rows.response, Surv) or rows.response.kind not in ("right", "counting"):
            raise GamformulaError(
                "A log-minus-log plot needs times that are censored on the right."
            )
        names = _few(self._predictors, "columns") if terms is None else terms
        groupings = [self._groups(name) for name in names]
        if terms is None and rows.strata is not None:
            groupings.append((rows.strata.codes, list(rows.strata.levels)))
        axes = panels(len(groupings), ax)
        for one, (codes, labels) in zip(axes, groupings, strict=True):
            _kaplan_meier(rows.response, rows.weights, codes, labels).plot("log-minus-log", ax=one)
        return one_or_all(axes)

    def _groups(self, name: str) -> tuple[Any, list[str]]:
        """Split the fitted rows by a column's levels or quartiles: their codes, and the names."""
        extent = self._extent(name)
        x = positions_of(self._on_fitted_rows([Name(name)])[0])
        if extent.discrete:
            return extent.marks.searchsorted(x), [
                f"{name} = {v}" for v in extent.labels(extent.marks)
            ]
        edges = np.r_[extent.marks[0], np.unique(extent.marks[1:])]
        spans = [f"{name} {low} to {high}" for low, high in pairwise(extent.labels(edges))]
        return edges[1:-1].searchsorted(x), spans


def _has_basis(term: Term) -> bool:
    return any(c.levels is None and c.width > 1 for c in getattr(term, "codings", ()))


def _few(names: list[str], what: str) -> list[str]:
    if not names:
        raise GamformulaError(f'The model has no {what} to draw. Try plot("diagnostics").')
    if len(names) > _MOST_PANELS:
        raise GamformulaError(f"{len(names)} {what} are too many for a figure. Choose with terms=.")
    return names


def _kaplan_meier(
    times: Surv, weights: Floats | None, codes: Any, labels: list[str]
) -> SurvivalCurves:
    columns = {"start": times.start, "time": times.time, "status": times.status, "group": codes}
    frame = pd.DataFrame({name: value for name, value in columns.items() if value is not None})
    formula = f"Surv({', '.join(frame.columns[:-1])}) ~ group"
    curves = survfit(formula, frame, weights=weights, trusted=False)
    names = (labels[int(group.removeprefix("group="))] for group in curves.groups)
    return replace(curves, groups=tuple(names))
