"""The conditional likelihood against a list of every way to choose each set's cases."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax
from scipy.stats import nchypergeom_fisher

from gamformula.design.matrix import Design
from gamformula.errors import GamformulaError
from gamformula.likelihoods.base import Point
from gamformula.likelihoods.conditional import Conditional


def study(seed, scale=1.0, n=40):
    rng = np.random.default_rng(seed)
    likelihood = Conditional(rng.random(n) < rng.uniform(0.2, 0.8), rng.integers(0, 9, n))
    design = Design.of_columns(rng.normal(size=(3, n)))
    return likelihood, Point(design, rng.normal(size=n), scale * rng.normal(size=3))


def enumerated(likelihood, at):
    eta, x = at.eta(), at.design.dense()
    loglik, chances, information = 0.0, np.zeros(len(eta)), np.zeros((3, 3))
    for code in np.unique(likelihood.sets):
        rows = np.flatnonzero(likelihood.sets == code)
        cases = rows[likelihood.is_case[rows]]
        ways = np.array([np.isin(rows, way) for way in combinations(rows, len(cases))])
        loglik += eta[cases].sum() - logsumexp(ways @ eta[rows])
        odds = softmax(ways @ eta[rows])
        chances[rows] = odds @ ways
        sums = ways @ x[rows] - chances[rows] @ x[rows]
        information += (sums.T * odds) @ sums
    return loglik, chances, information


@pytest.mark.parametrize("scale", [1.0, 2000.0])
@given(st.integers(0, 10**6))
def test_against_enumeration(scale, seed):
    likelihood, at = study(seed, scale)
    loglik, chances, information = enumerated(likelihood, at)
    found = likelihood.evaluate(at)
    score = at.design.rmatvec(likelihood.is_case - chances)
    assert -found.deviance / 2 == pytest.approx(loglik)
    assert likelihood.set_deviances(at).sum() == pytest.approx(found.deviance)
    np.testing.assert_allclose(likelihood.fitted(at), chances, atol=1e-9)
    np.testing.assert_allclose(found.score, score, atol=1e-9)
    np.testing.assert_allclose(likelihood.row_scores(at).sum(axis=0), score, atol=1e-9)
    np.testing.assert_allclose(found.information.dense(), information, atol=1e-9)
    centred, products = likelihood.information_factors(at)
    np.testing.assert_allclose(centred.T @ products, information, atol=1e-9)


def test_a_huge_set_is_the_noncentral_hypergeometric():
    x = np.repeat([1.0, 1, 0, 0], [720, 480, 480, 720])
    is_case = np.repeat([True, False, True, False], [720, 480, 480, 720])
    at = Point(Design.of_columns(x[None]), None, np.array([0.7]))
    found = Conditional(is_case, np.zeros(2400, dtype=int)).evaluate(at)
    counts = np.arange(1201)
    chances = nchypergeom_fisher(2400, 1200, 1200, np.exp(0.7)).pmf(counts)
    mean = chances @ counts
    assert found.score[0] == pytest.approx(720 - mean)
    assert found.information.dense()[0, 0] == pytest.approx(chances @ (counts - mean) ** 2)


def test_a_set_beyond_memory_is_refused():
    likelihood = Conditional(np.arange(40_000) % 2 == 0, np.zeros(40_000, dtype=int))
    with pytest.raises(GamformulaError, match="40,000 rows with 20,000 cases"):
        likelihood.evaluate(Point(Design.of_columns(np.zeros((1, 40_000))), None, np.zeros(1)))


def test_simulation_keeps_the_margins_and_follows_the_fitted_chances():
    likelihood, at = study(5)
    rng = np.random.default_rng(0)
    draws = [likelihood.simulate(at, 1.0, rng) for _ in range(600)]
    assert all((drawn.n_cases == likelihood.n_cases).all() for drawn in draws)
    shares = np.mean([drawn.is_case for drawn in draws], axis=0)
    np.testing.assert_allclose(shares, likelihood.fitted(at), atol=0.07)


def test_a_set_taken_twice_counts_twice():
    likelihood, at = study(6)
    rows = np.tile(np.arange(40), 2)
    doubled = likelihood.take(rows, np.concatenate([likelihood.sets, likelihood.sets + 9]))
    assert doubled.deviance(at.take(rows)) == pytest.approx(2 * likelihood.deviance(at))
