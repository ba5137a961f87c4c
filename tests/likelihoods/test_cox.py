"""The Cox likelihood against its definition, summed one risk set at a time."""

import pickle
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

from gamformula.design.blocks import DenseBlock, TimeBlock
from gamformula.design.matrix import Design
from gamformula.likelihoods import sorted_rows, time_varying
from gamformula.likelihoods.base import Point
from gamformula.likelihoods.cox import Cox
from gamformula.likelihoods.risk_sets import FollowUp, rank_times, sort_keys


class Study:
    def __init__(self, seed, ties, counting, n_strata, weighted, varying=False, n=24):
        rng = np.random.default_rng(seed)
        self.ties, self.varying = ties, varying
        self.stop = rng.integers(1, n // 2, n).astype(float)
        self.start = self.stop - rng.integers(1, n // 3, n) if counting else None
        self.event = rng.random(n) < 0.7
        self.strata = rng.integers(0, n_strata, n) if n_strata > 1 else None
        self.weights = None
        if weighted:
            self.weights = (rng.random(n) < 0.9) * (
                1.0 if ties == "exact" else rng.uniform(0.5, 3, n)
            )
        self.x, self.offset = rng.normal(size=(2, n)), rng.normal(size=n)
        self.z = rng.normal(size=n) + 2
        blocks = [DenseBlock(self.x)]
        if varying:
            times, codes = np.unique(self.stop, return_inverse=True)
            table = self.basis(times).T
            blocks.insert(0, TimeBlock(codes=codes, scale=self.z, table=table, times=times))
        self.design = Design.of_blocks(blocks, n)
        self.beta = rng.normal(size=self.design.width) / 2

    @staticmethod
    def basis(t):
        return np.array([np.ones_like(t), np.log(t)])

    def likelihood(self, weights=None):
        weights = self.weights if weights is None else weights
        return Cox(FollowUp.of(self.stop, self.start, self.strata), self.event, weights, self.ties)

    def at(self, beta=None, offset=None):
        offset = self.offset if offset is None else offset
        return Point(self.design, offset, self.beta if beta is None else beta)

    def loglik(self):
        n = len(self.stop)
        w = np.ones(n) if self.weights is None else self.weights
        strata = np.zeros(n) if self.strata is None else self.strata
        start = np.full(n, -np.inf) if self.start is None else self.start
        events, total = self.event & (w > 0), 0.0
        for stratum, t in set(zip(strata[events], self.stop[events], strict=True)):
            eta = self.beta[-2:] @ self.x + self.offset
            if self.varying:
                eta = eta + self.z * (self.beta[:2] @ self.basis(t))
            here = (strata == stratum) & (start < t) & (t <= self.stop) & (w > 0)
            dead = here & events & (self.stop == t)
            d = dead.sum()
            total += w[dead] @ eta[dead]
            if self.ties == "exact":
                total -= logsumexp([sum(c) for c in combinations(eta[here], d)])
                continue
            for share in np.arange(d) / d * (self.ties == "efron"):
                total -= w[dead].mean() * logsumexp(eta[here], b=(w * (1 - share * dead))[here])
        return total


def slope(function, x, h=1e-5):
    return np.array([function(x + step) - function(x - step) for step in h * np.eye(len(x))]) / (
        2 * h
    )


OPTIONS = st.booleans(), st.sampled_from([1, 3, 9]), st.booleans()
KINDS = [("efron", False), ("breslow", False), ("exact", False), ("efron", True), ("breslow", True)]
each_kind = pytest.mark.parametrize(("ties", "varying"), KINDS)


@each_kind
@given(st.integers(0, 10**6), *OPTIONS)
def test_the_likelihood_is_its_definition(ties, varying, seed, counting, n_strata, weighted):
    study = Study(seed, ties, counting, n_strata, weighted, varying)
    found = study.likelihood().evaluate(study.at())
    assert -found.deviance / 2 == pytest.approx(study.loglik(), rel=1e-11, abs=1e-11)


@pytest.mark.parametrize("varying", [False, True])
def test_score_residuals_are_derivatives_in_the_weights(varying):
    study = Study(2, "breslow", True, 2, False, varying)
    weights = np.linspace(1, 2, 24)
    expected = slope(lambda w: study.likelihood(w).evaluate(study.at()).score, weights)
    found = study.likelihood(weights).residuals(study.at(), "score")
    np.testing.assert_allclose(found, expected, atol=1e-7)


@each_kind
def test_jumps_change_with_the_coefficients_as_their_slopes_say(ties, varying):
    study = Study(3, ties, True, 2, True, varying)
    cox = study.likelihood()
    expected = slope(lambda b: cox.jumps(study.at(b)).log_hazard, study.beta)
    np.testing.assert_allclose(cox.jumps(study.at()).slopes, -expected, atol=1e-7)


@pytest.mark.parametrize("counting", [False, True])
@pytest.mark.parametrize("trend", [-300, -4, 4, 300])
@pytest.mark.parametrize("weighted", [False, True])
def test_risks_of_vastly_different_size(counting, trend, weighted):
    study = Study(4, "efron", counting, 2, weighted, n=60)
    study.offset = study.offset + trend * study.stop + 1e4 * study.strata
    cox = study.likelihood()
    found = cox.evaluate(study.at())
    assert -found.deviance / 2 == pytest.approx(study.loglik(), rel=1e-9)
    score = slope(lambda b: cox.loglik(study.at(b)), study.beta, h=1e-4)
    np.testing.assert_allclose(found.score, score, atol=1e-4)


def test_many_small_strata():
    study = Study(5, "efron", True, 150, False, n=600)
    study.start -= 300
    assert study.likelihood().loglik(study.at()) == pytest.approx(study.loglik(), rel=1e-12)


def test_panels_of_any_size_agree(monkeypatch):
    study = Study(6, "efron", True, 3, True, varying=True, n=90)
    cox = study.likelihood()
    whole = cox.evaluate(study.at()).information.dense(), cox.row_scores(study.at())
    monkeypatch.setattr(time_varying, "PANEL_CELLS", 150)
    monkeypatch.setattr(time_varying, "PANEL_SETS", 7)
    np.testing.assert_allclose(cox.evaluate(study.at()).information.dense(), whole[0])
    np.testing.assert_allclose(cox.row_scores(study.at()), whole[1], atol=1e-10)


@pytest.mark.parametrize("ties", ["efron", "breslow", "exact"])
@given(st.integers(0, 10**6), st.sampled_from([1, 3, 9]), st.booleans(), st.integers(1, 7))
def test_sorted_rows_in_blocks_of_any_size(ties, seed, n_strata, weighted, size):
    study = Study(seed, ties, False, n_strata, weighted)
    whole, cox = study.likelihood().evaluate(study.at()), study.likelihood()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gamformula.likelihoods.cox.MANY_SETS", 0)
        patch.setattr(sorted_rows, "BLOCK_SETS", size)
        patch.setattr(Cox, "_sum", None)
        found = cox.evaluate(study.at())
        assert -found.deviance / 2 == pytest.approx(study.loglik(), rel=1e-11, abs=1e-11)
        np.testing.assert_allclose(found.score, whole.score, atol=1e-10)
        np.testing.assert_allclose(found.information.dense(), whole.information.dense(), atol=1e-10)
        doubled = Point(Design.of_columns(2 * study.x), study.offset, study.beta / 2)
        for own in (cox, pickle.loads(pickle.dumps(cox))):
            np.testing.assert_allclose(
                own.evaluate(doubled, False).score, 2 * found.score, atol=1e-9
            )


def test_sorted_rows_leave_vastly_different_risks_to_layers(monkeypatch):
    monkeypatch.setattr("gamformula.likelihoods.cox.MANY_SETS", 0)
    study = Study(4, "efron", False, 2, False)
    study.offset = -300 * study.stop
    assert study.likelihood().loglik(study.at()) == pytest.approx(study.loglik(), rel=1e-9)


@given(st.lists(st.integers(0, 9), max_size=20), st.sampled_from([0, 55, 59]))
def test_keys_of_any_size_sort_stably(keys, shift):
    keys = np.array(keys, dtype=np.int64) << shift
    ordered, order = sort_keys(keys)
    assert list(order) == list(keys.argsort(kind="stable")) and list(ordered) == sorted(keys)


def test_times_that_differ_by_rounding_are_tied():
    times, ranks = rank_times(np.array([0.3, 0.1 + 0.2, 0.30001, 2.0]))
    assert list(ranks) == [0, 0, 1, 2]
    assert times[0] == 0.3
    assert list(rank_times(np.array([3e-12, 1e-12, 2e-12]))[1]) == [2, 0, 1]


def test_repeated_rows_are_whole_weights_under_breslow():
    study = Study(7, "breslow", True, 2, False)
    rows = np.random.default_rng(0).integers(0, 24, 24)
    weighted = study.likelihood(np.bincount(rows, minlength=24).astype(float))
    taken = study.likelihood().take(rows)
    assert taken.deviance(study.at().take(rows)) == pytest.approx(weighted.deviance(study.at()))


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("counting", [False, True])
def test_simulated_responses_follow_the_model(varying, counting):
    study = Study(8, "efron", counting, 3, False, varying, n=900)
    rng = np.random.default_rng(0)
    study.beta /= 4
    # The study's own times ignore its columns, so the first draw stands for the data.
    cox = study.likelihood().simulate(study.at(), 1.0, rng)
    draws = [cox.simulate(study.at(), 1.0, rng) for _ in range(20)]
    for drawn in draws:
        assert (drawn.follow_up.stop <= cox.follow_up.stop)[~cox.is_event].all()
        assert not counting or (drawn.follow_up.stop > drawn.follow_up.start).all()
    found = [drawn.evaluate(study.at()) for drawn in draws]
    z = np.sum([e.score for e in found], axis=0) / np.sqrt(
        sum(e.information.diagonal() for e in found)
    )
    assert np.abs(z).max() < 4
    assert np.mean([drawn.nobs for drawn in draws]) == pytest.approx(cox.nobs, rel=0.1)


def test_columns_that_order_the_events_are_marked():
    study = Study(9, "efron", False, 3, True, n=60)
    columns = [study.x[0], study.stop - 100 * study.strata, -np.log(study.stop), study.strata]
    sides = study.likelihood().monotone_sides(Design.of_columns(np.array(columns)))
    assert list(sides) == [0, -1, 1, 0]
