"""The information of partial likelihoods with many random effects, against the one written out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gamformula.design.blocks import DenseBlock, GroupBlock
from gamformula.design.matrix import Design
from gamformula.likelihoods.base import Point
from gamformula.likelihoods.conditional import Conditional
from gamformula.likelihoods.cox import Cox
from gamformula.likelihoods.risk_sets import FollowUp
from gamformula.solvers.covariance import invert

N, GROUPS = 1600, 320


def cox(rng, late=False, strata=None, weights=None, days=1000):
    stop = np.ceil(rng.exponential(days, N))
    start = np.floor(stop * rng.uniform(0, 0.8, N)) if late else None
    return Cox(FollowUp.of(stop, start, strata), rng.random(N) < 0.7, weights)


LIKELIHOODS = {
    "plain": cox,
    "tied": lambda rng: cox(rng, days=100),
    "late entry": lambda rng: cox(rng, late=True, weights=rng.uniform(0.5, 2, N)),
    "a few strata": lambda rng: cox(rng, strata=np.arange(N) % 3),
    "many strata": lambda rng: cox(rng, late=True, strata=np.arange(N) // 16),
    "matched sets": lambda rng: Conditional(np.arange(N) % 4 == 0, np.arange(N) // 4),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_pooling_risk_sets_changes_the_information_little(name, monkeypatch):
    monkeypatch.setattr("gamformula.likelihoods.many_groups.FEW_GROUPS", 0)
    monkeypatch.setattr("gamformula.likelihoods.many_groups.FEW_PERIODS", 500)
    monkeypatch.setattr("gamformula.likelihoods.many_groups.WORK", 3e7)
    rng = np.random.default_rng(3)
    block = GroupBlock(codes=np.arange(N) // 5, n_levels=GROUPS + 1, levels=np.arange(GROUPS))
    design = Design.of_blocks([DenseBlock(rng.normal(size=(2, N))), block], N)
    likelihood, params = LIKELIHOODS[name](rng), rng.normal(0, 0.5, design.width)
    found, wanted = (
        likelihood.evaluate(Point(columns, None, params))
        for columns in (design, Design.of_columns(design.dense().T))
    )
    assert len(found.information.swept) == GROUPS
    assert_allclose(found.score, wanted.score, atol=1e-9)
    assert_allclose(found.information.dense()[:2], wanted.information.dense()[:2], atol=1e-8)
    ours, exact = (
        invert(e.information.plus_diagonal(np.ones(design.width))) for e in (found, wanted)
    )
    assert_allclose(ours.diagonal()[:2], exact.diagonal()[:2], rtol=1e-4)
    assert_allclose(ours.log_determinant, exact.log_determinant, rtol=2e-4)
