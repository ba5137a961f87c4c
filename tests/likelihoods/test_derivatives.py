"""Every likelihood against finite differences of its own deviance.

A new likelihood joins by adding its cases to `CASES`. The other modules here check the deviance
itself, against definitions and SciPy's densities.
"""

import inspect
import pkgutil
from dataclasses import dataclass, fields, replace
from importlib import import_module
from itertools import product

import numpy as np
import pandas as pd
import pytest
from likelihoods.test_accelerated_and_ordinal import CASES as LATENT_CASES
from likelihoods.test_accelerated_and_ordinal import example as latent_example
from likelihoods.test_conditional import study as matched_study
from likelihoods.test_cox import KINDS as COX_KINDS
from likelihoods.test_cox import Study, slope
from likelihoods.test_hazard import example as hazard_example
from numpy.testing import assert_allclose

import gamformula as gf
from gamformula import likelihoods
from gamformula.design.correlation import Autoregressive, Exchangeable, Unstructured
from gamformula.design.matrix import Design
from gamformula.fit import model_of
from gamformula.likelihoods.base import Likelihood, Point
from gamformula.likelihoods.conditional import Conditional
from gamformula.likelihoods.correlated import Correlated, EstimatingEquations
from gamformula.likelihoods.cox import Cox
from gamformula.likelihoods.fine_gray import CauseSpecific, FineGray
from gamformula.likelihoods.firth import Firth, FirthCauseSpecific, FirthConditional, FirthCox
from gamformula.likelihoods.glm import Glm
from gamformula.likelihoods.links import LINKS
from gamformula.likelihoods.negative_binomial import NegativeBinomial
from gamformula.likelihoods.pooled_cox import PooledCox
from gamformula.likelihoods.quantile import CheckLoss


@dataclass
class Case:
    """A likelihood at a point, and what its derivatives are meant to be.

    Attributes
    ----------
    unpenalised
        Where a penalty enters the score alone, the likelihood that gives the other derivatives.
    orthogonal_extra
        Whether the information between coefficients and extra parameters is its expectation, zero.
    by_weight
        Whether a row's score is its weight times the derivative of the score in that weight.
        If not, only the sums over `units()`, or else over all rows, are held.
    """

    likelihood: Likelihood
    at: Point
    unpenalised: Likelihood | None = None
    orthogonal_extra: bool = False
    by_weight: bool = True

    @property
    def plain(self):
        return self.unpenalised or self.likelihood


def glm_cases():
    rng = np.random.default_rng(3)
    design = Design.of_columns(np.vstack([np.ones(40), rng.uniform(-1, 1, (2, 40))]))
    weights = rng.integers(0, 4, 40).astype(float)
    shares, counts = rng.integers(0, 5, 40) / 4, rng.poisson(2, 40).astype(float)
    offset = rng.uniform(-0.01, 0.01, 40)
    families = [
        *((gf.binomial(link), shares) for link in LINKS),
        *((gf.poisson(link), counts) for link in ("log", "sqrt", "identity", 1 / 3)),
        *((each, counts + 0.5) for each in (gf.gamma(), gf.gamma("log"), gf.inverse_gaussian())),
        *((each, counts) for each in (gf.gaussian(), gf.tweedie(1.3), gf.negative_binomial(2))),
    ]
    for family, y in families:
        own = Glm(family, y, weights).observed()
        at = Point(design, offset, np.array([own.typical_eta(), 0.02, -0.01]))
        yield f"{family.name} {family.link.name}", Case(own, at)

    at = Point(design, offset, np.array([0.3, 0.5, -1]))
    binary = Glm(gf.binomial(), shares.round())
    yield "binary", Case(replace(binary, weights=weights), at)
    for link in ("logit", "probit", "cloglog"):
        parts = gf.binomial(link), shares, weights
        yield f"firth {link}", Case(Firth(*parts), at, unpenalised=Glm(*parts))

    own = NegativeBinomial.of(Glm(gf.negative_binomial(), counts**2, weights)).observed()
    at = Point(design, offset, np.array([1.6, 0.1, -0.1, 0.0]))
    yield "estimated theta", Case(own, at, orthogonal_extra=True)


def latent_cases():
    for name, stratified in LATENT_CASES:
        label = f"latent {name} in strata" if stratified else f"latent {name}"
        yield label, Case(*latent_example(name, stratified=stratified))


def matched_cases():
    plain, at = matched_study(1)
    yield "matched", Case(plain, at, by_weight=False)
    weights = (1 + plain.sets / 3) * (np.arange(40) % 9 > 0)
    weighted = Conditional(plain.is_case, plain.sets, weights)
    yield "matched weighted", Case(weighted, at, by_weight=False)


def cox_cases():
    options = product(COX_KINDS, [False, True], [1, 3, 9], [False, True])
    for seed, ((ties, varying), counting, n_strata, weighted) in enumerate(options):
        study = Study(seed, ties, counting, n_strata, weighted, varying)
        label = f"cox {ties} {varying=} {counting=} {n_strata=} {weighted=}"
        # With other rules for ties, a weight also moves the shares of the tied events.
        yield label, Case(study.likelihood(), study.at(), by_weight=ties == "breslow")
        if n_strata == 1 and ties != "exact" and not varying:
            # Its sums of the events' weights are fixed when it is made.
            whole = PooledCox.of(study.likelihood(), study.at().design.width, np.inf)
            yield f"pooled {label}", Case(whole, study.at(), by_weight=False)


def hazard_cases():
    for seed in range(8):
        yield f"hazard {seed}", Case(*hazard_example(seed)[:2])


def correlated_cases():
    rng = np.random.default_rng(5)
    design = Design.of_columns(np.vstack([np.ones(24), rng.uniform(-1, 1, (2, 24))]))
    at = Point(design, rng.uniform(-0.1, 0.1, 24), np.array([0.3, 0.5, -1]))
    groups, times = np.divmod(rng.permutation(32)[:24], 4)
    patterns = [
        Exchangeable(groups, 0.0 * times),
        Autoregressive(groups, 1.0 * times),
        Unstructured(groups, 1.0 * times, tuple("abcd")),
    ]
    for pattern, kind in product(patterns, [Correlated, EstimatingEquations]):
        # Estimating equations are a gradient only for a normal response, and with no spread.
        own = kind(
            *(gf.gaussian(), rng.normal(size=24), rng.uniform(1, 2, 24)),
            pattern=pattern,
            correlations=pattern.values_at(rng.uniform(0, 1, len(pattern.labels))),
            spread=rng.normal(size=(1, 24)),
            spread_coef=np.array([0.3 * (kind is Correlated)]),
        )
        yield f"{kind.__name__} {type(pattern).__name__}", Case(own, at, by_weight=False)


def fitted_cases():
    """Likelihoods as their fitting functions pose them, a little away from the estimate."""
    rng = np.random.default_rng(6)
    data = pd.DataFrame(rng.uniform(-1, 1, (60, 2)), columns=["x", "z"])
    data = data.assign(y=rng.standard_t(3, 60), share=rng.beta(2, 3, 60), level=rng.choice(3, 60))
    data = data.assign(count=rng.negative_binomial(3, 0.4, 60) * (rng.random(60) < 0.7))
    data = data.assign(time=rng.gamma(2, size=60).round(1) + 0.1, set=np.arange(60) // 3)
    data = data.assign(w=rng.integers(1, 4, 60), first=np.arange(60) % 3 == 0)
    spread, counts = {"dispersion": "~ z"}, ["poisson", "negative_binomial"]
    causes, death = "Surv(time, factor(level))", "Surv(time, level > 0)"
    models = {
        "normal spread": (gf.glm, "y", spread),
        "gamma spread": (gf.glm, "time", spread | {"family": gf.gamma("log")}),
        "theta spread": (gf.glm, "count", spread | {"family": "negative_binomial"}),
        "t": (gf.glm, "y", {"family": "t"}),
        "beta": (gf.glm, "share", {"family": "beta"}),
        "beta spread": (gf.glm, "share", spread | {"family": gf.beta("probit")}),
        "tweedie power": (gf.glm, "I(time * (count > 0))", {"family": gf.tweedie(None)}),
        **{
            f"{family} {part}": (gf.glm, "count", {"family": family, part: "~ z"})
            for family, part in product(counts, ["zero", "hurdle"])
        },
        "multinomial": (gf.multinom, "factor(level)", {}),
        "quantile": (gf.rq, "y", {"tau": 0.3}),
        "survreg spread": (gf.survreg, death, spread),
        "one cause": (gf.coxph, causes, {"cause": "1"}),
        "fine-gray": (gf.crr, causes, {"cause": "1"}),
        "transitions": (gf.coxph, causes, {}),
        "firth cox": (gf.coxph, death, {"firth": True}),
        "firth cause": (gf.coxph, causes, {"cause": "1", "firth": True}),
        "firth matched": (gf.clogit, "first", {"firth": True, "weights": None}),
    }
    plain = {FirthCox: Cox, FirthCauseSpecific: CauseSpecific, FirthConditional: Conditional}
    for name, (function, response, keywords) in models.items():
        formula = f"{response} ~ x + z" + " + strata(set)" * (function is gf.clogit)
        solution = model_of(function(formula, data, **{"weights": "w"} | keywords)).solution
        own, at = solution.working.likelihood, solution.at
        if isinstance(own, CheckLoss):
            own = replace(own, width=0.5)
        offset = rng.uniform(-0.01, 0.01, at.design.eta_shape)
        at = Point(at.design, offset, at.params + rng.uniform(-0.01, 0.01, len(at.params)))
        kind, unpenalised = plain.get(type(own)), None
        if kind is not None:
            unpenalised = kind(**{each.name: getattr(own, each.name) for each in fields(own)})
        by_weight = name.endswith(("zero", "hurdle", "multinomial", "quantile", "survreg spread"))
        yield name, Case(own, at, unpenalised, by_weight=by_weight)


with np.errstate(all="ignore"):
    CASES = dict([*glm_cases(), *latent_cases(), *matched_cases(), *cox_cases(), *hazard_cases()])
    CASES |= dict([*correlated_cases(), *fitted_cases()])
CLOSE = {"rtol": 1e-7, "atol": 1e-7}


@pytest.fixture(params=CASES)
def case(request):
    with np.errstate(all="ignore"):
        yield CASES[request.param]


def rate(function, x, h=1e-4):
    """Central differences, extrapolated so that their error is of order h^4."""
    return (4 * slope(function, x, h) - slope(function, x, 2 * h)) / 3


def value(likelihood, at):
    return -likelihood.evaluate(at, information=False).deviance / 2


def weighted(likelihood, weights):
    if isinstance(likelihood, NegativeBinomial):
        return replace(likelihood, counts=weighted(likelihood.counts, weights))
    return replace(likelihood, weights=weights)


def test_score_and_information(case):
    at, found = case.at, case.likelihood.evaluate(case.at)
    gradient = rate(lambda p: value(case.likelihood, replace(at, params=p)), at.params)
    assert_allclose(found.score, gradient, **CLOSE)

    assert_allclose(found.information.dense(), case.plain.evaluate(at).information.dense())
    own = case.plain.observed()
    hessian = rate(lambda p: own.evaluate(replace(at, params=p), False).score, at.params)
    if case.orthogonal_extra:
        width = at.design.width
        hessian[:width, width:] = hessian[width:, :width] = 0
    assert_allclose(own.evaluate(at).information.dense(), -hessian, **CLOSE)


def test_working_values(case):
    at, own = case.at, case.plain.observed()
    found = own.working(at)
    assert_allclose(case.likelihood.working(at).score, found.score)

    def moved(offset):
        return replace(at, offset=offset.reshape(at.offset.shape))

    gradient = slope(lambda o: value(own, moved(o)), at.offset.ravel(), 2e-6)
    assert_allclose(found.score.ravel(), gradient, **CLOSE)
    hessian = slope(lambda o: own.working(moved(o)).score.ravel(), at.offset.ravel(), 2e-6)
    if isinstance(own, CheckLoss):
        return  # Its weights are the density of the response, not the curvature of the loss.
    assert_allclose(found.weight.ravel(), np.maximum(-hessian.diagonal(), 0), **CLOSE)


def test_row_scores(case):
    at, own = case.at, case.plain
    found = case.likelihood.row_scores(at)
    assert_allclose(found.sum(axis=0), own.evaluate(at).score, atol=1e-9)
    # A quantile's lone rows use the known variance of a sign in place of its square, and
    # those of Fine and Gray's model take their weights as counts.
    alone = np.arange(len(found)) if isinstance(own, CheckLoss | FineGray) else None
    assert_allclose(case.likelihood.score_products(at, 1.0, alone), found.T @ found, atol=1e-9)
    if case.by_weight:
        prior = np.ones(len(found)) if own.weights is None else own.weights

        def score(log_factors):
            return weighted(own, prior * np.exp(log_factors)).evaluate(at, False).score

        assert_allclose(found, slope(score, np.zeros(len(found))), **CLOSE)
    elif (units := own.units()) is not None:
        for unit in np.unique(units):
            rows = np.flatnonzero(units == unit)
            alone = own.take(rows).evaluate(at.take(rows), False).score
            assert_allclose(found[rows].sum(axis=0), alone, **CLOSE)


def descendants(kind):
    return {each for child in kind.__subclasses__() for each in (child, *descendants(child))}


def test_every_likelihood_has_joined():
    for module in pkgutil.walk_packages(likelihoods.__path__, "gamformula.likelihoods."):
        import_module(module.name)
    import_module("gamformula.public")
    kinds = {
        kind
        for kind in descendants(Likelihood)
        if kind.__module__.startswith("gamformula.") and not inspect.isabstract(kind)
    }
    assert kinds == {type(case.likelihood) for case in CASES.values()}
