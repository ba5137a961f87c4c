"""The states that subjects pass through, read from rows whose event is a factor."""

import re
from dataclasses import dataclass

import numpy as np

from gamformula.arrays import Flags, Floats, Integers
from gamformula.design.factors import on_levels, without_unused
from gamformula.design.labels import number_label
from gamformula.design.values import Factor, Surv
from gamformula.errors import GamformulaError, Note, listing, plural
from gamformula.likelihoods.risk_sets import FollowUp

INITIAL_STATE = "(s0)"
_DEATH = re.compile(r"death|dead|died|deceased", re.IGNORECASE)
_CENSORING = re.compile(r"cens(or(ed|ing)?)?|alive", re.IGNORECASE)
# A state looks absorbing if no more than this share of those who enter it are followed further.
_RARELY_LEFT = 0.1


@dataclass(frozen=True, eq=False)
class Histories:
    """Where each row is, and where it goes.

    Attributes
    ----------
    states
        Those that are only started from, and then the levels of the event after its first.
    current, reached
        The state during each row, and the one entered at its end, or -1 if it is censored.
    subject
        A code for each row's subject.
    continued
        Whether the subject has a later row.
    """

    states: tuple[str, ...]
    current: Integers
    reached: Integers
    subject: Integers
    continued: Flags
    notes: tuple[Note, ...] = ()

    def take(self, rows: Integers | Flags) -> "Histories":
        codes = self.current[rows], self.reached[rows], self.subject[rows]
        return Histories(self.states, *codes, self.continued[rows], self.notes)

    def transitions(self, weights: Floats | None = None) -> Floats:
        """Count the moves from each state to each, and in a last column the subjects censored."""
        k, shown = len(self.states), (self.reached >= 0) | ~self.continued
        cells = self.current * (k + 1) + self.reached % (k + 1)
        counts = np.bincount(cells, shown * (1.0 if weights is None else weights), k * (k + 1))
        return counts.reshape(k, k + 1).astype(float)


def censoring_line(levels: tuple[str, ...]) -> str:
    """The line that every printout of a factor event shows."""
    return f'Censoring level: "{levels[0]}"'


def refuse_states(response: Surv, formula: str) -> None:
    """Raise an error if the event is a factor."""
    if response.levels:
        raise GamformulaError(
            f"The event of {formula} is a factor with the levels "
            f"{listing(map(repr, response.levels))}, but here there can be only one kind of event. "
            f'Say which, as in event == "{response.levels[-1]}".'
        )


def level_code(levels: tuple[str, ...], cause: object) -> int:
    """Find `cause=` among an event's levels."""
    if not levels:
        raise GamformulaError(
            "cause= needs a factor as the event, as in Surv(time, factor(event)), whose first "
            "level is censoring."
        )
    censoring, *causes = levels
    label = number_label(cause) if isinstance(cause, float) else str(cause)
    if cause is None or label not in causes:
        raise GamformulaError(
            f"cause must be one of {listing(map(repr, causes), 8)}, not {cause!r:.60}. The first "
            f"level, {censoring!r}, is censoring."
        )
    return levels.index(label)


def censoring_notes(levels: tuple[str, ...]) -> tuple[Note, ...]:
    """A note if the names of the levels suggest that censoring is not the first."""
    named = [level for level in levels if _CENSORING.fullmatch(level)]
    if not named or named[0] == levels[0]:
        return ()
    text = (
        f"The event's first level, {levels[0]!r}, is taken as censoring, and {named[0]!r} as an "
        f'event. If that is wrong, write relevel(factor(event), "{named[0]}").'
    )
    return (Note("censoring-level", text),)


def read_histories(response: Surv, ids: Factor | None, istate: Factor | None = None) -> Histories:
    """Follow each subject from row to row, in order of time. No value may be missing.

    Without `ids` each row is a subject. Subjects start in the `istate` of their first row, or else
    in one common state. Rows that cannot be one subject's get an error that names it.
    """
    assert response.cause is not None
    n, entered = len(response.time), response.levels[1:]
    starts = (INITIAL_STATE,) if istate is None else without_unused(istate).levels
    states = (*(state for state in starts if state not in entered), *entered)
    cause = response.cause.astype(np.intp)
    reached = np.where(cause > 0, cause - 1 + len(states) - len(entered), -1)
    stated = np.zeros(n, dtype=np.intp) if istate is None else on_levels(istate, states).codes
    notes = censoring_notes(response.levels)
    if ids is None:
        notes += () if istate else _unjoined(response)
        return Histories(states, stated, reached, np.arange(n), np.zeros(n, dtype=bool), notes)

    order, follows = consecutive_rows(response, ids)
    # A row is in the state that its subject last entered, or else in that of the first row.
    arrived = np.where(follows, np.roll(reached[order], 1), stated[order])
    current = np.empty_like(stated)
    current[order] = arrived[np.maximum.accumulate(np.where(arrived >= 0, np.arange(n), 0))]
    if istate is not None and (jumps := current != stated).any():
        raise GamformulaError(
            f"For {_subjects(ids, jumps)}, istate= is not the state that the earlier rows led to."
        )
    stayed = order[follows & (arrived >= 0)]
    for state in np.unique(current[stayed]):
        leavers = stayed[current[stayed] == state]
        opening = f"Rows of {_subjects(ids, leavers)} go on after the state {states[state]!r}"
        if _DEATH.fullmatch(states[state]):
            raise GamformulaError(f"{opening}, which is absorbing. Drop them, or mend their times.")
        if len(leavers) <= _RARELY_LEFT * (total := np.count_nonzero(reached == state)):
            text = (
                f"{opening}, which ends follow-up the other {total - len(leavers):,} times that it "
                "is entered. If it is absorbing, drop those rows."
            )
            notes += (Note("leaves-absorbing-state", text, states[state], counts_rows=True),)
    continued = np.empty_like(follows)
    continued[order] = np.roll(follows, -1)
    return Histories(states, current, reached, ids.codes, continued, notes)


def _unjoined(response: Surv) -> tuple[Note, ...]:
    """A note if every row that enters late could be the sequel of another."""
    if response.start is None:
        return ()
    late, counts = np.unique(
        response.start[response.start > response.start.min()], return_counts=True
    )
    stops = np.sort(response.time)
    if (
        not len(late)
        or (stops.searchsorted(late, "right") - stops.searchsorted(late) < counts).any()
    ):
        return ()
    text = (
        "Each row is taken as a subject who enters in the first state, but every late row starts "
        "where another stops. If subjects have several rows, join them with id=."
    )
    return (Note("rows-without-id", text),)


def consecutive_rows(response: Surv, ids: Factor, *, gaps: bool = False) -> tuple[Integers, Flags]:
    """Order the rows by subject and time, and flag in that order those that follow another.

    A subject's rows must not overlap, nor leave `gaps` unless those are allowed.
    """
    ranked = FollowUp.of(response.time, response.start, None)
    start = np.full_like(ranked.stop, -1) if ranked.start is None else ranked.start
    order = np.lexsort((ranked.stop, ids.codes))
    follows = np.diff(ids.codes[order], prepend=-1) == 0
    wait = np.where(follows, start[order] - np.roll(ranked.stop[order], 1), 0)
    if (wait < 0).any():
        raise GamformulaError(
            f"Rows of {_subjects(ids, order[wait < 0])} overlap in time. Each row of a subject "
            "must start where the one before stops, in Surv(start, stop, event). Rows that are "
            "followed side by side belong to a cluster(), not to one id."
        )
    if not gaps and (wait > 0).any():
        raise GamformulaError(
            f"Rows of {_subjects(ids, order[wait > 0])} leave a gap in time, in which the state is "
            "unknown. Each row of a subject must start where the one before stops; a row that is "
            "left out, or has a missing value, leaves a gap too."
        )
    return order, follows


def _subjects(ids: Factor, rows: Integers | Flags) -> str:
    codes = np.unique(ids.codes[rows]).tolist()
    return f"{plural(len(codes), 'subject')} {listing(ids.levels[code] for code in codes)}"
