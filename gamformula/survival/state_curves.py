"""The curves of competing risks and of other states, as the user sees them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gamformula.errors import GamformulaError
from gamformula.plots.canvas import Axes, Panels, Target
from gamformula.reports.summary import Report
from gamformula.reports.table import Table
from gamformula.survival.curve_sets import CurveSet
from gamformula.survival.figures import Figure
from gamformula.survival.histories import censoring_line
from gamformula.survival.state_curve import StateCurve


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StateCurves(CurveSet[StateCurve]):
    """The chance of being in each state, with pointwise limits, for each group or new subject.

    For competing risks, those chances are the cumulative incidences.

    Attributes
    ----------
    groups, states
        The labels of the groups, and of the states. `(s0)` is the one in which subjects start.
    censoring
        The level of the event that means censoring.
    conf_type, level
        The scale on which the limits are symmetric, and their coverage.

    Examples
    --------
    >>> curves = gf.survfit("Surv(time, factor(status)) ~ 1", gf.datasets.load("pbc"))
    >>> curves.at(3650).set_index("state")["pstate"].round(3).to_dict()
    {'(s0)': 0.389, '1': 0.084, '2': 0.527}
    """

    states: tuple[str, ...]
    censoring: str = ""

    @property
    def transitions(self) -> Table:
        """The weighted numbers of moves from each state to each, and of subjects censored in it."""
        if self.rows is None or self.rows.histories is None:
            raise GamformulaError("These curves are predicted. gf.survfit counts transitions.")
        counts = self.rows.histories.transitions(self.rows.weights)
        names = np.array([*self.states, "(censored)"])
        left = counts.any(axis=1)
        entered = np.append(np.isin(self.states, self.rows.levels[1:]), True)
        heading = f"Transitions, from row to column. {censoring_line(self.rows.levels)}"
        index = names[:-1][left].tolist()
        return Table(
            counts[left][:, entered], heading, index=index, columns=names[entered].tolist()
        )

    def labelled(
        self,
        groups: Sequence[str],
        sizes: Sequence[int],
        columns: Mapping[str, Any],
        heading: str = "",
    ) -> Table:
        """Put the labels of groups, and within them of states, before some columns."""
        k = len(self.states)
        states = np.tile(np.array(self.states, dtype=object), len(groups)).repeat(
            np.repeat(sizes, k)
        )
        lines = heading, censoring_line((self.censoring,)) if self.censoring else ""
        return super().labelled(
            groups,
            [k * size for size in sizes],
            {"state": states, **columns},
            "\n".join(filter(None, lines)),
        )

    def _printed(self) -> Report:
        means = self.restricted_mean()
        n, events = np.hstack([[c.n_risk.max(axis=1), c.n_event.sum(axis=1)] for c in self.curves])
        columns = {
            "state": means["state"].to_numpy(),
            "n": n,
            "events": events,
            "rmean": means["mean"].to_numpy(),
            "se(rmean)": means["se"].to_numpy(),
        }
        note = (
            f"n is the most at risk; rmean, the mean time in state up to {means['tau'].iloc[0]:g}"
        )
        parts = [Table(columns, self.heading, index=list(means.index)), note]
        return Report([*parts, *([] if self.rows is None else [self.transitions])])  # type: ignore[list-item]

    def _drawn(self, figure: Figure, kind: str | None, cause: Any, ax: Target) -> Axes | Panels:
        return figure.states("incidence" if kind is None else kind, cause, ax)
