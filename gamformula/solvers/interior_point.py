"""The linear programme of quantile regression, by a primal-dual interior-point method.

The dual gives each row a share between 0 and 1: one above the fit, and nought below. Steps are
Mehrotra's, and a large problem is first cut down as Portnoy and Koenker (1997) do.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from gamformula.arrays import Flags, Floats
from gamformula.design.matrix import Design
from gamformula.solvers.covariance import Covariance, invert_damped
from gamformula.solvers.null_space import null_space

MOST_STEPS = 200
# The search ends when the duality gap is this share of the loss.
GAP = 1e-11
# How far towards the boundary a step goes.
BOLDNESS = 0.9995
FEW_ROWS = 8_000


@dataclass(frozen=True, eq=False)
class Vertex:
    """The coefficients; whether they are the minimum, and the only one; and each step's loss."""

    beta: Floats
    converged: bool
    is_unique: bool
    history: list[tuple[float, float]]


def _length(*pairs: tuple[Floats, Floats]) -> float:
    """The longest step, up to one, that keeps some values positive along their moves."""
    return BOLDNESS / max(BOLDNESS, *(-float((move / value).min()) for value, move in pairs))


def _newton(
    design: Design, weights: Floats, inverse: Covariance, lacking: Floats, aim: Floats
) -> tuple[Floats, Floats]:
    """The moves of the coefficients and of the shares."""
    step = inverse @ (design.rmatvec(weights * aim) - lacking)
    return step, weights * (aim - design.matvec(step))


def _descend(design: Design, y: Floats, tau: float, target: Floats, beta: Floats) -> Vertex:
    """Find the shares whose sums with the columns are `target`, starting from `beta`."""
    n, gaps = len(y), y - design.matvec(beta)
    share, rest = np.full(n, 1 - tau), np.full(n, tau)
    slack = float(abs(gaps).mean()) / 2 or 1.0
    above, below = np.maximum(gaps, 0) + slack, np.maximum(-gaps, 0) + slack
    history, floor = [], 1e-15 * float(abs(y).sum())
    for _ in range(MOST_STEPS):
        gap, loss = share @ below + rest @ above, float(gaps @ (tau - (gaps < 0)))
        lacking = target - design.rmatvec(share)
        # Far from feasible shares there is no minimum: the loss falls for ever.
        if not GAP * loss + floor < gap < 1e6 * n * slack:
            break
        weights = 1 / (below / share + above / rest)
        newton = partial(_newton, design, weights, invert_damped(design.gram(weights))[0], lacking)
        step, move = newton(gaps)
        lower, upper = -below * (1 + move / share), -above * (1 - move / rest)
        near, far = _length((share, move), (rest, -move)), _length((below, lower), (above, upper))
        left = (share + near * move) @ (below + far * lower)
        left += (rest - near * move) @ (above + far * upper)
        barrier = (left / gap) ** 3 * gap / (2 * n)
        lower, upper = (barrier - move * lower) / share, (barrier + move * upper) / rest
        step, move = newton(gaps + lower - upper)
        lower, upper = lower - below * (1 + move / share), upper - above * (1 - move / rest)
        near, far = _length((share, move), (rest, -move)), _length((below, lower), (above, upper))
        share, rest, beta = share + near * move, rest - near * move, beta + far * step
        below, above, gaps = below + far * lower, above + far * upper, y - design.matvec(beta)
        history.append((2 * loss, far))
    size = np.sqrt(design.gram(np.ones(n)).diagonal() * n)
    converged = bool(gap <= 1e3 * (GAP * loss + floor) and (abs(lacking) <= 1e-7 * size).all())
    on_fit = abs(gaps) < np.minimum(share, rest) * (loss / n or 1)
    beta, is_unique = _through(design, on_fit, gaps, beta) if converged else (beta, True)
    return Vertex(beta, converged, is_unique, history)


def _through(design: Design, rows: Flags, gaps: Floats, beta: Floats) -> tuple[Floats, bool]:
    """Move to the fit that passes exactly through some rows, if they leave only one."""
    gram = design.gram(rows.astype(float))
    if null_space(gram, np.maximum(gram.diagonal(), 1e-300)).size:
        return beta, False
    step = invert_damped(gram)[0] @ design.rmatvec(gaps * rows)
    # A row that was only near the fit would draw it away from the minimum.
    is_sound = abs(gaps - design.matvec(step))[rows].max() <= 1e-3 * abs(gaps[rows]).max()
    return beta + step if is_sound else beta, True


def least_check_loss(design: Design, y: Floats, tau: float, near: Floats | None = None) -> Vertex:
    """Minimise the check loss for a design of full rank. `near` is a guess at the answer."""
    n, ones = len(y), np.ones(len(y))
    inverse, total = invert_damped(design.gram(ones))[0], (1 - tau) * design.rmatvec(ones)
    beta = inverse @ design.rmatvec(y) if near is None else near
    count = int(np.sqrt(design.width) * n ** (2 / 3))
    if n > FEW_ROWS and 4 * count < n:
        if near is None:
            some = np.random.RandomState(0).choice(n, count, replace=False)
            part = design.take(some)
            beta = _descend(part, y[some], tau, (1 - tau) * part.rmatvec(ones[some]), beta).beta
        # Only rows near the fit, for their leverage, can still change sides.
        distance = (y - design.matvec(beta)) / np.sqrt(inverse.of_rows(design) + 1e-300)
        band = np.clip([tau - count / n, tau + count / n], 0, 1)
        low, high = np.quantile(distance, band)
        sides = (distance > high).astype(float) - (distance < low)
        for _ in range(4):
            rows, target = np.flatnonzero(sides == 0), total - design.rmatvec(1.0 * (sides > 0))
            found = _descend(design.take(rows), y[rows], tau, target, beta)
            if not found.converged:
                break
            if not (wrong := sides * (y - design.matvec(found.beta)) < 0).any():
                return found
            sides[wrong] = 0
    return _descend(design, y, tau, total, beta)
