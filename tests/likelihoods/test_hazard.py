"""The full likelihood of a hazard, against numerical integrals."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

from gamformula.design.hinge import HingeBlock
from gamformula.design.matrix import Design
from gamformula.likelihoods.base import Point
from gamformula.likelihoods.hazard import Hazard, LogHazard, power_integrals


def example(seed, n=12):
    rng = np.random.default_rng(seed)
    start = rng.uniform(0, 1, n) * (rng.random(n) < 0.5)
    stop, x = start + rng.exponential(size=n), rng.normal(size=n)
    hinges = [(0.7, np.ones(n)), (0.7, x), (1.6, np.ones(n))]
    coded = tuple((np.array([2 + j]), HingeBlock.of(c, stop, z)) for j, (c, z) in enumerate(hinges))
    design = Design(np.array([np.ones(n), x]), np.arange(2), coded)
    at = Point(design, rng.normal(0, 0.3, n), rng.normal(0, 0.6, 5))
    return Hazard(start, stop, rng.random(n) < 0.7, rng.uniform(0.5, 2, n)), at, x


@given(st.floats(-40, 40) | st.floats(-0.2, 0.2))
def test_power_integrals(z):
    wanted = [quad(lambda s, m=m: s**m * np.exp(z * s), 0, 1, epsabs=0)[0] for m in range(3)]
    np.testing.assert_allclose(np.ravel(power_integrals(np.array([z]))), wanted, rtol=1e-11)


@settings(max_examples=8)
@given(st.integers(0, 1000))
def test_the_likelihood_is_its_definition(seed):
    own, at, x = example(seed)
    b = at.params

    def log_hazard(t, i):
        early = max(0.7 - t, 0) * (b[2] + b[3] * x[i])
        return at.offset[i] + b[0] + b[1] * x[i] + early + b[4] * max(1.6 - t, 0)

    wanted = 0
    for i, ends in enumerate(zip(own.start, own.stop, strict=True)):
        area = quad(lambda t, i=i: np.exp(log_hazard(t, i)), *ends, points=[0.7, 1.6])[0]
        wanted += own.weights[i] * (own.is_event[i] * log_hazard(ends[1], i) - area)
    assert own.loglik(at) == pytest.approx(wanted, rel=1e-9)


@given(st.integers(0, 1000))
def test_passage_inverts_the_cumulative_hazard(seed):
    curve, levels = LogHazard.of(example(seed)[1]), np.geomspace(1e-3, 20, 12)
    with np.errstate(all="ignore"):
        times = curve.passage(levels)
    np.testing.assert_allclose(curve.cumulative(np.zeros(12), times)[0], levels, rtol=1e-9)
