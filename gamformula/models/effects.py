"""A fit in a reader's terms: predictions over a grid, and contrasts between settings."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gamformula.arrays import Floats
from gamformula.design.matrix import Design
from gamformula.design.recipe import NewRows
from gamformula.errors import GamformulaError, fraction, listing, one_of
from gamformula.inference.tails import cutoff
from gamformula.likelihoods.links import LINKS
from gamformula.likelihoods.ordinal import level_log_odds
from gamformula.models.prediction import Transform
from gamformula.models.settings import Holding
from gamformula.reports.table import Table

Settings = Mapping[str, Any]
Scale = tuple[Transform, Transform]
GRID_SIZE = 50
LIMITS = ["fit", "lwr", "upr"]
_IDENTITY: Scale = (np.asarray, np.ones_like)


class Measure(NamedTuple):
    """A value for each row, its derivatives, and the map from it to what is reported."""

    values: Floats
    in_eta: Floats
    in_extra: Floats
    scale: Scale | None


class Effects(Holding):
    """`effects` and `contrast`."""

    def effects(
        self,
        variables: str | Sequence[str],
        at: Any = None,
        given: Settings | None = None,
        type: str = "response",
        *,
        average: bool = False,
        level: float = 0.95,
    ) -> Table:
        """Predict, with confidence limits, as one or more columns vary.

        Parameters
        ----------
        variables
            A column that the model reads, or a list of them, whose grids are then crossed.
        at
            Its values; for several, a dict of values by column. By default every level of a factor,
            and up to 50 steps over the range of a number.
        given
            Values of other columns; a list is crossed with the grid. Any column left is held at
            its median or, if it is a factor or has two values, at its commonest value.
        type
            "response" or "link". A Cox or matched model's response is its risk relative to the
            sample's means. An ordered response has a row for the chance of each `level`.
        average
            Whether to average the predictions over the fitted rows, each with its own values of the
            columns that are left, rather than hold those columns fixed.

        Returns
        -------
        Table
            The columns that vary, then `fit`, `lwr` and `upr`. The heading says what is held where.

        Examples
        --------
        >>> fit = gf.glm("low ~ lwt + smoke", gf.datasets.load("birthwt"), family="binomial")
        >>> fit.effects("lwt", at=[100, 160])
        Predicted low, with 95% confidence limits
        Held at smoke = 0
           lwt     fit     lwr     upr
        0  100  0.3295  0.2253  0.4537
        1  160  0.1810  0.1091  0.2849
        """
        kind, level = one_of("type", type, ("response", "link")), fraction("level", level)
        fixed = self._settings("given", {} if given is None else given)
        varied = self._varied(variables, at)
        if twice := varied.keys() & fixed.keys():
            raise GamformulaError(f"{listing(twice)} cannot both vary and be given. Use at=.")
        self._check_strata(name for name, values in (fixed | varied).items() if len(values) > 1)
        grid = pd.MultiIndex.from_product([*(fixed | varied).values()], names=[*fixed, *varied])
        settings = grid.to_frame(index=False)
        with np.errstate(all="ignore"):
            predicted = (self._averaged if average else self._predicted)(settings, kind, level)
        single = [name for name, values in fixed.items() if len(values) == 1]
        held = [f"{name} = {fixed[name][0]}" for name in single]
        held += [] if average else [self._held_text([*fixed, *varied])]
        lines = [f"{self._quantity(kind)}, with {100 * level:g}% confidence limits"]
        lines += [f"Held at {', '.join(filter(None, held))}"] * any(held)
        lines += ["Averaged over the fitted rows"] * average
        lines += filter(None, [self._reference_text()])
        shown = settings.drop(columns=single).loc[predicted.index]
        return _beside(shown, predicted, "\n".join(lines))

    def _varied(self, variables: object, at: Any) -> dict[str, Any]:
        names = list(variables) if isinstance(variables, list | tuple) else [variables]
        extents = [self._extent(name) for name in names]
        if at is not None and not isinstance(at, Mapping) and len(names) == 1:
            at = {names[0]: at}
        chosen = self._settings("at", {} if at is None else at)
        if not names or not chosen.keys() <= set(names):
            raise GamformulaError("at= is for the columns named first. Set others with given=.")
        return {e.name: chosen.get(e.name) or e.column(e.grid(GRID_SIZE, True)) for e in extents}

    def _predicted(self, settings: pd.DataFrame, kind: str, level: float) -> pd.DataFrame:
        """`fit`, `lwr` and `upr` under the settings' index; for ordered responses, by `level`."""
        if kind not in self._prediction_types:
            return np.exp(self._predicted(settings, "link", level))  # type: ignore[return-value]
        frame = self._completed(settings)
        rows = self._relative(frame) if self._timed_terms else frame
        found: pd.DataFrame = self.predict(rows, kind, interval="confidence", level=level)
        if found.columns.nlevels == 1:
            return found
        names = list(found["fit"])
        long = pd.DataFrame({name: found[name].to_numpy().ravel() for name in LIMITS})
        long.insert(0, "level", names * len(found))
        return long.set_axis(found.index.repeat(len(names)))

    def _averaged(self, settings: pd.DataFrame, kind: str, level: float) -> pd.DataFrame:
        """The same as `_predicted`, but each is the mean over the fitted rows."""
        live = self._live
        keys = [live.source.columns[name] for name in self._extents]
        frame = live.source.frame[keys].take(live.rows.rows).set_axis(list(self._extents), axis=1)
        frame = self._completed(frame.drop(columns=list(self._bystanders)))
        weights = np.ones(len(frame)) if live.rows.weights is None else live.rows.weights
        reach, found, index = cutoff(level, self._t_df), [], []
        for position in range(len(settings)):
            for name in settings:
                frame[name] = settings[name].array.take(np.full(len(frame), position))
            rows = self._relative(frame).rows
            if not rows.complete.all():
                raise GamformulaError(
                    f"Some rows have no prediction at {settings.iloc[position].to_dict()}."
                )
            for name, measure in self._measures(rows, kind).items():
                found.append([name, *self._mean(rows, weights, measure, kind, reach)])
                index.append(position)
        return pd.DataFrame(found, index, ["level", *LIMITS]).dropna(axis=1, how="all")

    def _measures(self, rows: NewRows, kind: str) -> dict[str | None, Measure]:
        """What each row predicts: its linear predictor, or the log odds of each ordered level."""
        eta, extra = self._link(rows, self._centre(kind)), self._params[rows.design.width :]
        if kind == "link" or self._conventions.layout != "ordinal":
            in_extra = np.zeros((len(eta), len(extra)))
            return {None: Measure(eta, np.ones(len(eta)), in_extra, self._response_scale(kind))}
        link, logistic = (
            self._request.own["link"],
            (LINKS["logit"].inverse, LINKS["logit"].derivative),
        )
        return {
            name: Measure(*level_log_odds(link, extra, eta, code), logistic)
            for code, name in enumerate(self._recipe.response_levels or ())
        }

    def _mean(
        self, rows: NewRows, weights: Floats, measure: Measure, kind: str, reach: float
    ) -> list[float]:
        """The mean prediction and its limits, which are symmetric on the measure's own scale."""
        from scipy.optimize import brentq

        response, slope = measure.scale or _IDENTITY
        shares, centre = weights / weights.sum(), self._centre(kind)
        mean, slopes = float(shares @ response(measure.values)), shares * slope(measure.values)
        pull = slopes * measure.in_eta
        in_beta = rows.design.rmatvec(pull) - (0 if centre is None else pull.sum() * centre)
        variance = self._covariance.of_combinations(
            np.r_[in_beta, slopes @ measure.in_extra][None]
        )[0]
        for curve in self._curves:
            root = curve.root(rows.smoother_inputs[curve.label])
            variance += self.dispersion * ((root @ pull) ** 2).sum()

        def excess(x: float) -> float:
            return float(response(np.array([x]))[0] - mean)

        low, high = measure.values.min(), measure.values.max()
        at = np.array(
            [brentq(excess, low, high, xtol=1e-300) if excess(low) * excess(high) < 0 else low]
        )
        limits = at + np.outer([-reach, reach], np.sqrt(variance) / np.abs(slope(at)))
        return [mean, *self._mapped_ends(limits, at, measure.scale).ravel()]

    def contrast(
        self,
        a: Settings,
        b: Settings,
        exponentiate: bool = False,
        *,
        given: Settings | None = None,
        type: str = "link",
        level: float = 0.95,
    ) -> Table:
        """Compare two settings of the predictors: `a` less `b`, with Wald limits.

        Parameters
        ----------
        a, b
            Values by column. Lists give several contrasts, paired in order; a single value serves
            them all.
        exponentiate
            Whether to give the ratio: of odds under a logit link, of rates under a log link, of
            hazards in a Cox model.
        given
            Values that both settings share. Any column left is held as in `effects`, which matters
            only if it interacts with one that is set, or for `type="response"`.
        type
            "link", or "response" for a difference of means or of risks.

        Returns
        -------
        Table
            The values given as lists, then `fit`, `lwr` and `upr`.

        Examples
        --------
        >>> fit = gf.glm("low ~ ns(age, 3)", gf.datasets.load("birthwt"), family="binomial")
        >>> fit.contrast({"age": 35}, {"age": 20}, exponentiate=True)
        Odds ratio, with 95% confidence limits
        age = 35 against age = 20
             fit      lwr   upr
        0  0.112  0.01229  1.02
        """
        reach = cutoff(fraction("level", level), self._t_df)
        kind = one_of("type", type, ("link", "response"))
        scale = self._response_scale(kind)
        if kind == "response" and (exponentiate or self._conventions.absorbs_constant):
            raise GamformulaError(
                'type="response" gives a difference of means. It needs a model that has a mean, '
                'and cannot be exponentiated. Use type="link".'
            )
        sides = {"a": a, "b": b, "given": {} if given is None else given}
        first, second, shared = (self._settings(*side) for side in sides.items())
        lengths = {len(values) for side in (first, second, shared) for values in side.values()}
        if len(lengths - {1}) > 1:
            raise GamformulaError(
                f"The lists must be equally long, not {listing(sorted(lengths))}."
            )
        count = max(lengths, default=1)
        self._check_strata(
            name
            for name in first | second
            if (shared | first).get(name) != (shared | second).get(name)
        )
        with np.errstate(all="ignore"):
            pair = [self._rows_at(shared | side, count) for side in (first, second)]
            difference, error = self._difference(pair, scale)
            values = difference[:, None] + np.outer(error, [0, -reach, reach])
            found = pd.DataFrame(np.exp(values) if exponentiate else values, columns=LIMITS)
        listed = {
            name + suffix * (name in other and len(other[name]) > 1): values
            for side, other, suffix in (
                (shared, {}, ""),
                (first, second, "_a"),
                (second, first, "_b"),
            )
            for name, values in side.items()
            if len(values) > 1
        }
        ratio = self._ratio or "Exponential of the difference in the link"
        what = ratio if exponentiate else f"Difference in the {kind}"
        lines = [f"{what}, with {100 * level:g}% confidence limits"]
        lines.append(f"{_settings_text(first)} against {_settings_text(second)}")
        single = {name: values for name, values in shared.items() if len(values) == 1}
        held = [_settings_text(single)] * bool(single)
        held.append(self._held_text([*shared, *(first.keys() & second.keys())]))
        lines += [f"Otherwise {', '.join(filter(None, held))}"] * any(held)
        return _beside(pd.DataFrame(listed, found.index), found, "\n".join(lines))

    def _rows_at(self, settings: dict[str, list[Any]], count: int) -> NewRows:
        columns = {name: values * (count // len(values)) for name, values in settings.items()}
        frame = self._completed(pd.DataFrame(columns, pd.RangeIndex(count)))
        # An offset that was given as values is the same on both sides.
        rows = replace(self._recipe, loose_offset=False).replay(frame, self._request.environment)
        if not rows.complete.all():
            raise GamformulaError(
                f"At {_settings_text(settings)}: {' '.join(map(str, rows.notes))}"
            )
        return rows

    def _difference(self, pair: list[NewRows], scale: Scale | None) -> tuple[Floats, Floats]:
        """The first prediction less the second, and its standard error."""
        if scale is not None and self._recipe.loose_offset:
            raise GamformulaError("A mean needs the offset. Put offset() in the formula.")
        response, slope = scale or _IDENTITY
        etas = [self._link(rows) for rows in pair]
        pulls = [slope(etas[0]), -slope(etas[1])]
        sides = list(zip(pair, pulls, strict=True))
        gradient = Design.of_columns(
            np.add(*(rows.design.dense().T * pull for rows, pull in sides))
        )
        self._check_estimable(replace(pair[0], design=gradient), pd.RangeIndex(gradient.n_rows))
        variance = self._covariance.of_rows(gradient)
        for curve in self._curves:
            root = sum(curve.root(rows.smoother_inputs[curve.label]) * pull for rows, pull in sides)
            variance += self.dispersion * np.sum(root**2, axis=0)
        return response(etas[0]) - response(etas[1]), np.sqrt(np.maximum(variance, 0))


def _settings_text(settings: Mapping[str, list[Any]]) -> str:
    pieces = (
        f"{name} = {v[0] if len(v) == 1 else f'[{listing(v, 3)}]'}" for name, v in settings.items()
    )
    return ", ".join(pieces) or "typical values"


def _beside(settings: pd.DataFrame, results: pd.DataFrame, heading: str) -> Table:
    """Join the two; a column of the user's that has the name of a result gains an underscore."""
    settings = settings.rename(columns={name: f"{name}_" for name in results})
    parts = [part.reset_index(drop=True) for part in (settings, results)]
    return Table(pd.concat(parts, axis=1), heading)
