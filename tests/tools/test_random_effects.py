"""The tools of a fit with bars respect its groups."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gamformula as gf
from gamformula.fit import model_of
from gamformula.inference.replicates import Refitter
from gamformula.inference.resamples import Units

sleep = gf.datasets.load("sleepstudy").astype({"Subject": int})
rats = gf.datasets.load("rats")


@pytest.fixture(scope="module")
def fit():
    return gf.lmer("Reaction ~ Days + (Days | Subject)", sleep)


def covariance(fit):
    first, second, shared = fit.var_corr["vcov"][:3]
    return np.array([[first, shared], [shared, second]])


def test_prediction_for_a_group_the_population_and_a_new_group(fit):
    x, new = np.array([1.0, 4.0]), {"Days": [4], "Subject": [309]}
    own = fit.ranef()["Subject"].loc["309"]
    assert_allclose(fit.predict(new), x @ (fit.coef + own))
    everyone = fit.predict({"Days": [4]}, se_fit=True, exclude="random").iloc[0]
    assert_allclose(everyone, [x @ fit.coef, np.sqrt(x @ fit.vcov @ x)])
    assert_allclose(fit.predict(exclude="(1 + Days | Subject)")[4], everyone["fit"])
    assert_allclose(fit.predict(new, exclude=["random", "Days"]), fit.coef.iloc[0])
    with pytest.warns(gf.GamformulaWarning, match="not seen the Subject of rows 0"):
        unseen = fit.predict(new | {"Subject": [1]}, se_fit=True).iloc[0]
    assert_allclose(unseen, [x @ fit.coef, np.sqrt(x @ (fit.vcov + covariance(fit)) @ x)])


@pytest.mark.parametrize(
    "labels", [sleep.Subject + 2**60, pd.to_datetime(sleep.Subject, unit="D"), sleep.Subject / 7]
)
def test_groups_are_known_again_whatever_names_them(fit, labels):
    data = sleep.assign(Subject=labels)
    assert_allclose(fit.update(data=data).predict(data[::9]), fit.fitted[::9])


def test_the_errors_of_a_groups_prediction_are_hendersons(fit):
    x = np.column_stack([np.ones(180), sleep.Days])
    columns = np.hstack([x, np.kron(np.eye(18), x[:10])])
    prior = np.pad(np.kron(np.eye(18), np.linalg.inv(covariance(fit))), (2, 0))
    joint = np.linalg.inv(columns.T @ columns / fit.dispersion + prior)
    assert_allclose(fit.predict(se_fit=True)["se_fit"] ** 2, np.diag(columns @ joint @ columns.T))


def test_a_new_level_of_a_random_smooth_is_a_new_group():
    smooth = gf.gam("Reaction ~ Days + s(factor(Subject), bs='re')", sleep)
    bar, new = gf.lmer("Reaction ~ Days + (1 | Subject)", sleep), {"Days": [3], "Subject": [1]}
    with pytest.warns(gf.GamformulaWarning, match="not seen"):
        assert_allclose(smooth.predict(new, se_fit=True), bar.predict(new, se_fit=True), rtol=1e-4)
    assert_allclose(smooth.predict(exclude="random"), bar.predict(exclude="random"), rtol=1e-6)
    limits = smooth.confint("sd_(Intercept)|factor(Subject)")
    assert_allclose(limits, bar.confint("sd_(Intercept)|Subject"))


def test_effects_are_the_populations_unless_a_group_is_named(fit):
    assert_allclose(fit.effects("Days", at=[0]).iloc[0, 2:], fit.confint(0, method="wald").iloc[0])
    own = fit.effects("Days", at=[4], given={"Subject": 309})["fit"]
    assert_allclose(own, fit.predict({"Days": [4], "Subject": [309]}))
    reach = stats.t.ppf(0.975, 17) * fit.se["Days"]
    found = fit.contrast({"Days": 1}, {"Days": 0}).iloc[0]
    assert_allclose(found, fit.coef["Days"] + reach * np.array([0, -1, 1]), rtol=1e-6)


def test_in_a_balanced_design_tests_are_those_of_the_groups_own_slopes(fit):
    slopes = [np.polyfit(rows.Days, rows.Reaction, 1)[0] for _, rows in sleep.groupby("Subject")]
    wanted = stats.ttest_1samp(slopes, 0).pvalue
    assert_allclose(fit.wald_test("Days = 0").p_value, wanted, rtol=1e-5)
    assert_allclose(fit.update("~ . - Days").add1(["Days"])["Pr(>F)"], wanted, rtol=1e-5)
    assert_allclose(fit.robust("HC0").tidy()["p_value"][1], wanted, rtol=1e-5)
    assert_allclose(gf.anova(fit.update("~ . - Days"), fit, test="F")["Pr(>F)"][2], wanted, 1e-5)


def test_a_test_of_a_variance_allows_for_the_boundary(fit):
    tail = stats.chi2.sf
    level, apart = (fit.update(f"~ Days + {bar}") for bar in ("(1|Subject)", "(Days||Subject)"))
    table = gf.anova(gf.lm("Reaction ~ Days", sleep), level, apart, fit)
    first, second, third = table["Chisq"].iloc[1:]
    wanted = [tail(first, 1) / 2, tail(second, 1) / 2, tail(third, 1)]
    assert_allclose(table["Pr(>Chisq)"].iloc[1:], wanted)
    both = gf.anova(level, fit).iloc[1]
    assert_allclose(both["Pr(>Chisq)"], tail(both["Chisq"], [1, 2]).mean())
    assert_allclose(apart.drop1(["(0 + Days | Subject)"])["Pr(Chi)"].iloc[1], wanted[1], rtol=1e-6)
    assert gf.anova(level, fit, test="bootstrap", n=9, seed=1)["Pr(Boot)"][2] == 0.1
    with pytest.warns(gf.GamformulaWarning, match="not nested"):
        gf.anova(level, fit.update("~ I(Days^2) + (Days | Subject)"))


def test_models_are_chosen_by_the_full_likelihood(fit):
    larger = fit.update("~ . + sin(Days^3)")
    full = [each.update(reml=False).aic for each in (fit, larger)]
    assert_allclose(gf.compare(fit, larger, folds=None).loc["aic"], full)
    chosen = larger.step(criterion="BIC")
    assert chosen.formula == fit.formula
    assert_allclose(chosen.loglik, fit.loglik)


def test_a_profile_is_the_rise_in_refitted_deviance(fit):
    best = fit.update(reml=False).loglik
    held = gf.lmer("Reaction ~ offset(8 * Days) + (Days | Subject)", sleep, reml=False)
    apart = gf.lmer("Reaction ~ Days + (Days || Subject)", sleep, reml=False)
    assert_allclose(fit.profile("Days", at=[8])["deviance"], 2 * (best - held.loglik), rtol=1e-6)
    rise = fit.profile("cor_Days.(Intercept)|Subject", at=[0])["deviance"]
    assert_allclose(rise, 2 * (best - apart.loglik), rtol=1e-5)
    assert_allclose(fit.confint(of="exp(Days / 9)"), np.exp(fit.confint("Days") / 9), rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "formula", "data", "group"),
    [
        (gf.lmer, "Reaction ~ Days + (1 | Subject/I(Days > 4))", sleep, "Subject"),
        (gf.survreg, "Surv(time, status) ~ rx + (1 | litter)", rats, "litter"),
    ],
)
def test_a_group_that_is_drawn_twice_is_two_groups(call, formula, data, group):
    model = model_of(call(formula, data))
    drawn = Units.of(model.solution, model.clusters).draw(np.random.default_rng(0))
    found = Refitter.of(model.solution, hold_smoothness=True)(drawn)
    again = call(formula, data.iloc[drawn.rows].assign(**{group: drawn.units}))
    assert_allclose([found.loglik, *found.params[:2]], [again.loglik, *again.coef], rtol=1e-5)


def test_resampling_takes_whole_groups(fit):
    drawn = fit.bootstrap(60, seed=1)
    assert "18 groups" in str(drawn)
    assert_allclose(drawn.se, fit.se, rtol=0.25)
    errors = [
        sleep.Reaction[held] - fit.update(data=sleep[~held]).predict(sleep[held], exclude="random")
        for held in (sleep.Subject == subject for subject in sleep.Subject.unique())
    ]
    assert_allclose(fit.cross_validate("loo", loss="squared").loss, np.mean(np.square(errors)))


def test_simulation_draws_new_effects(fit):
    draws = fit.simulate(400, seed=1)[sleep.Days == 9].to_numpy()
    x = np.array([1, 9])
    assert_allclose(draws.mean(axis=1), x @ fit.coef, atol=15)
    assert_allclose(draws.var(axis=1).mean(), x @ covariance(fit) @ x + fit.dispersion, rtol=0.07)


def test_a_curve_of_survival_is_a_groups_or_that_of_no_effect():
    fit = gf.coxph("Surv(time, status) ~ rx + (1 | litter)", rats)
    plain, own = (
        fit.survfit(new).at(90)["surv"] for new in ({"rx": [1]}, {"rx": [1], "litter": [3]})
    )
    assert_allclose(own, plain ** np.exp(fit.ranef()["litter"].loc["3"].iloc[0]))


@pytest.mark.parametrize(
    ("tool", "reason"),
    [
        (lambda fit: fit.bootstrap(9), "link all the rows"),
        (lambda fit: fit.cross_validate(), "link all the rows"),
        (lambda fit: fit.robust(), "crossed groups have none"),
        (lambda fit: fit.bootstrap(9, "residual"), "variation between groups"),
        (lambda fit: fit.anova("Rao"), "has no Rao test"),
        (lambda fit: fit.drop1(["(1 | Days)"], "F"), "only by"),
        (lambda fit: fit.confint(method="empirical"), "independent units"),
        (lambda fit: fit.confint("sd_x|Days"), r"It has sd_\(Intercept\)\|Subject"),
        (lambda fit: fit.predict(sleep[:1], interval="profile"), "integrated out"),
        (lambda fit: fit.predict(interval="prediction", exclude="random"), "varies with its group"),
        (lambda fit: fit.effects("Days", exclude="random"), "changes nothing"),
        (lambda fit: fit.update("~ Days").ranef(), "needs random effects"),
    ],
)
def test_what_a_tool_cannot_do_is_explained(tool, reason):
    with pytest.raises(gf.GamformulaError, match=reason):
        tool(gf.lmer("Reaction ~ (1 | Subject) + (1 | Days)", sleep))


def test_a_saved_fit_predicts_and_reports(fit, tmp_path):
    fit.save(tmp_path / "fit")
    new = pd.DataFrame({"Days": [1, 2], "Subject": [308, 372]})
    for copy in (gf.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(*(each.predict(new, interval="prediction") for each in (copy, fit)))
        assert_allclose(copy.ranef_se()["Subject"], fit.ranef_se()["Subject"])
        assert str(copy.summary()) == str(fit.summary())


def test_the_summary_has_lme4s_parts(fit):
    text = " ".join(str(fit.summary()).split())
    assert "Linear mixed model fit by REML" in text
    assert "REML criterion at convergence: 1743.6" in text
    assert "Subject (Intercept) 612.09 24.740 Days 35.07 5.922 0.07 Residual 654.94 25.592" in text
    assert "Number of obs: 180, groups: Subject, 18" in text


def test_a_caterpillar_names_few_groups_and_ranks_many(fit):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    slopes = fit.plot("caterpillar")[1]
    order = fit.ranef()["Subject"]["Days"].sort_values()
    assert [label.get_text() for label in slopes.get_yticklabels()] == list(order.index)
    assert_allclose(slopes.lines[-1].get_xdata(), order)
    g = np.arange(1500) // 3
    many = gf.lmer("y ~ (1 | g)", {"g": g, "y": np.sin(g) + np.cos(np.arange(1500))}).plot()
    assert len(many.get_yticklabels()) < 12
    assert len(many.collections[0].get_segments()) == 500
    pyplot.close("all")


def study():
    rng = np.random.RandomState(5)
    g, x = np.arange(192) // 12, rng.normal(size=192)
    eta = x + rng.normal(size=16)[g] * (1 + x)
    race = pd.Series(eta + rng.gumbel(size=192))
    data = {"g": g, "x": x, "z": rng.normal(size=192), "set": race.index // 3, "y": race}
    data |= {"case": race == race.groupby(data["set"]).transform("max"), "t": np.exp(-race)}
    return pd.DataFrame(data)


@pytest.mark.parametrize(
    ("call", "formula", "keywords"),
    [
        (gf.glm, "case ~ x + z + (0 + x | g)", {"family": "binomial"}),
        (gf.gam, "y ~ x + s(z, k = 4) + (1 | g)", {}),
        (gf.coxph, "Surv(t) ~ x + z + (1 | g)", {}),
        (gf.clogit, "case ~ x + z + strata(set) + (0 + x | g)", {}),
        (gf.survreg, "Surv(t) ~ x + z + (1 | g)", {}),
        (gf.polr, "cut(y, 3) ~ x + z + (1 | g)", {}),
    ],
)
def test_the_tools_agree_in_every_likelihood(call, formula, keywords, tmp_path):
    data = study()
    fit = call(formula, data, **keywords)
    error, estimate = fit.se["x"], fit.coef["x"]
    assert_allclose(fit.drop1(["x"], "Wald")["Chisq"], (estimate / error) ** 2)
    ratio = gf.anova(fit.update("~ . - x"), fit)["Chisq"][2]
    assert_allclose(fit.drop1(["x"], "LRT")["LRT"].iloc[1], ratio, rtol=1e-2)
    assert_allclose(fit.confint("x"), fit.confint("x", method="wald"), atol=0.7 * error)
    name = f"sd_{fit.var_corr['var1'][0]}|g"
    low, high = fit.confint(name).iloc[0]
    assert low < fit.var_corr["sdcor"][0] < high
    assert_allclose(fit.profile(name, at=[high])["z"], stats.norm.ppf(0.975), rtol=1e-4)
    assert_allclose(fit.contrast({"x": 1}, {"x": 0})["fit"], estimate)
    for kind in ("pairs", "parametric"):
        assert abs(fit.bootstrap(4, kind, seed=1).replicates["x"].mean() - estimate) < 3 * error
    assert fit.cross_validate(2, seed=1).failed == 0
    assert fit.influence()["hat"].between(0, 1).all()
    assert abs(fit.dfbeta()["x"].sum()) < error
    fit.save(tmp_path / "fit")
    loaded = gf.load(tmp_path / "fit")
    assert_allclose(*(each.predict(data[:3], "link", se_fit=True) for each in (loaded, fit)))
