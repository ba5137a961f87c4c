"""Reading the response and the subjects of a model with a baseline hazard."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from gamformula.arrays import Flags, Floats, Integers
from gamformula.design.build import ModelFrame
from gamformula.design.values import Surv
from gamformula.errors import GamformulaError, listing
from gamformula.formula.response import response_label
from gamformula.likelihoods.risk_sets import FollowUp
from gamformula.likelihoods.transitions import MultiState
from gamformula.survival.grouped_times import ranked_follow_up, right_censored
from gamformula.survival.histories import (
    Histories,
    consecutive_rows,
    level_code,
    read_histories,
)
from gamformula.tools.cox_chances import transitions_of


@dataclass(frozen=True, eq=False)
class Followed:
    """The fitted rows' times.

    Attributes
    ----------
    histories
        The states that the rows are in, if the event is a factor.
    units
        Codes of the clusters, or else of the subjects.
    """

    rows: ModelFrame
    times: Surv
    follow_up: FollowUp
    histories: Histories | None
    units: Integers | None

    @classmethod
    def of(cls, rows: ModelFrame) -> "Followed":
        times = right_censored(rows.recipe.formula, rows.response, states=True)
        subjects, strata = rows.subjects, None if rows.strata is None else rows.strata.codes
        follow_up = ranked_follow_up(times, strata, rows.index)
        if subjects is not None and not times.levels:
            consecutive_rows(times, subjects, gaps=True)
        histories = read_histories(times, subjects) if times.levels else None
        units = subjects if rows.cluster is None else rows.cluster
        return cls(rows, times, follow_up, histories, None if units is None else units.codes)

    def of_cause(self, cause: object) -> tuple[Flags, Flags, Floats | None]:
        """Mark the events of one cause and those that compete, and give the rows' weights.

        A row has none if it is in a state from which nobody is seen to have that event.
        """
        is_event = np.asarray(self.times.cause == level_code(self.times.levels, cause))
        current, weights = cast(Histories, self.histories).current, self.rows.weights
        self.check_events(is_event, f" of the cause {cause}")
        # A partition may have no such event. Its rows, which have no subjects, share one state.
        if self.rows.is_whole and not (at_risk := np.isin(current, current[is_event])).all():
            weights = at_risk * (1.0 if weights is None else weights)
        return is_event, (self.times.status == 1) & ~is_event, weights

    def multi_state(self, ties: str) -> MultiState:
        """The likelihood of the transitions that the recipe names."""
        if not self.rows.is_whole:
            raise GamformulaError("Several transitions need the rows in memory. Give cause=.")
        own, (left, entered) = (
            cast(Histories, self.histories),
            np.transpose(transitions_of(self.rows.recipe)),
        )
        at_risk = own.current == left[:, None]
        moves = at_risk & (own.reached == entered[:, None])
        return MultiState(self.follow_up, at_risk, moves, self.rows.weights, ties, self.units)

    def check_events(self, is_event: Flags, which: str = "") -> None:
        rows = self.rows
        counted = is_event if rows.weights is None else is_event & (rows.weights > 0)
        if rows.is_whole and not counted.any():
            others = ", end otherwise" if which else ""
            raise GamformulaError(
                f"The response {response_label(rows.recipe.formula)} has no events{which}: all "
                f"{len(is_event):,} fitted rows are censored{others} or "
                "have no weight. Check how the status is coded."
            )

    def check_exact(self) -> None:
        weights = self.rows.weights
        if weights is not None and (odd := ~np.isin(weights, (0, 1))).any():
            raise GamformulaError(
                'ties="exact" takes only weights of 0 and 1, and rows '
                f'{listing(self.rows.index[odd])} have others. Use ties="efron".'
            )
