"""Means, comparisons, tables and figures for a paper."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gamformula as gf

BIRTHS = gf.datasets.load("birthwt")
COLON = gf.datasets.load("colon").query("etype == 2")


def trial(seed, n=150):
    rng = np.random.RandomState(seed)
    data = pd.DataFrame({"arm": rng.choice(list("abc"), n), "site": rng.choice(list("uv"), n)})
    data = data.assign(x=rng.gamma(3, size=n), w=rng.uniform(0.5, 3, n))
    eta = (data.arm == "b") + 0.3 * data.x * (data.site == "u") - 1
    return data.assign(y=eta + rng.randn(n), event=1 * (eta + rng.logistic(size=n) > 0))


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("event", "binomial")])
def test_means_pairs_and_slopes_are_those_of_emmeans(r, response, family):
    formula, data = f"{response} ~ arm + site * log(x)", trial(1)
    expected = r(
        f"library(emmeans); m <- glm({formula}, {family}, d, epsilon = 1e-12); "
        "e <- emmeans(m, 'arm'); tab <- function(x) unname(as.matrix(Filter(is.numeric, x))); "
        "list(tab(summary(e, type = 'response')), tab(summary(pairs(e))), "
        "tab(summary(emtrends(m, 'site', 'x', delta.var = 1e-7))))",
        d=data,
    )
    fit = gf.glm(formula, data, family=family)
    columns = ["fit", "se_fit", "lwr", "upr"]
    assert_allclose(
        fit.means("arm")[columns],
        np.array(expected[0], object)[:, [0, 1, 3, 4]].astype(float),
        1e-5,
    )
    found = fit.pairs("arm")[["fit", "se_fit", "p_value"]]
    assert_allclose(found, np.array(expected[1], object)[:, [0, 1, 4]].astype(float), 1e-4, 1e-7)
    found = fit.slopes("x", at=data.x.mean(), by="site", type="link")[["fit", "se_fit"]]
    assert_allclose(found, np.array(expected[2], object)[:, :2].astype(float), 1e-4)


def figure(table, variable, statistic):
    rows = table.numbers.query("variable == @variable and statistic == @statistic")
    return rows["value"].to_numpy()


def test_the_baseline_table_has_rs_figures(r):
    data = trial(2)
    data.loc[:9, "x"] = np.nan
    expected = r(
        "library(survey); s <- svydesign(~1, weights = ~w, data = d); "
        "list(oneway.test(y ~ arm, d)$p.value, kruskal.test(x ~ arm, d)$p.value, "
        "chisq.test(d$site, d$arm)$p.value, unname(quantile(d$x, 0.25, na.rm = TRUE)), "
        "c(svymean(~y, s)[[1]], sqrt(svyvar(~y, s)[[1]])), "
        "svyquantile(~x, s, 0.75, na.rm = TRUE, ci = FALSE)[[1]][[1]], "
        "with(d[1:14, ], fisher.test(site, event)$p.value))",
        d=data,
    )
    table = gf.table_one("~ y + x + site", data, by="arm", medians="x", tests=True)
    assert_allclose(
        [figure(table, name, "p_value")[0] for name in ("y", "x", "site")], expected[:3]
    )
    assert_allclose(figure(table, "x", "q1")[0], expected[3])
    assert table.table.loc[("x", "(missing)"), "Overall"] == "10"
    table = gf.table_one("~ y + x", data, medians="x", weights="w")
    assert_allclose([*figure(table, "y", "mean"), *figure(table, "y", "sd")], expected[4])
    assert_allclose(figure(table, "x", "q3"), expected[5])
    small = gf.table_one("~ site", data[:14], by="event", tests=True)
    assert_allclose(figure(small, "site", "p_value"), expected[6])
    assert "Fisher" in str(small)


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_standardised_differences_meet_their_definitions(seed):
    data = trial(seed)
    table = gf.table_one("~ x + event", data, by="site")
    x, p = data.groupby("site")["x"], data.groupby("site")["event"].mean()
    assert_allclose(figure(table, "x", "smd"), np.ptp(x.mean()) / x.var().mean() ** 0.5)
    assert_allclose(
        figure(table, "event", "smd"), np.ptp(p) / (p * (1 - p)).mean() ** 0.5, atol=1e-12
    )


def test_crude_estimates_keep_the_rows_and_strata_of_the_adjusted_fit():
    fit = gf.coxph("Surv(time, status) ~ rx + nodes + strata(sex)", COLON)
    table = gf.regression_table(fit, crude=True, labels={"rx": "Arm", "rx=Obs": "None"})
    alone = gf.coxph("Surv(time, status) ~ rx + strata(sex)", COLON.dropna(subset="nodes"))
    crude = table.numbers.query("model == 'Crude' and variable == 'Arm'").dropna()
    assert_allclose(crude["estimate"], np.exp(alone.coef))
    assert_allclose(crude[["conf_low", "conf_high"]], np.exp(alone.confint()))
    assert table.table.loc[("Arm", "None"), "Adjusted"] == "reference"
    assert table.table.loc[("Events", ""), "Crude"] == str(fit.n_events)


def test_interactions_and_other_reference_levels_are_named_rightly():
    fit = gf.lm("y ~ relevel(factor(arm), 'b') * site", trial(3))
    table = gf.regression_table(fit).numbers.set_index(["variable", "level"])
    assert np.isnan(table.loc[("arm", "b"), "estimate"])
    crossed = table.loc[("arm \N{MULTIPLICATION SIGN} site", "c \N{MULTIPLICATION SIGN} v")]
    assert crossed["estimate"] == fit.coef.iloc[-1]


def test_text_stays_text(tmp_path):
    docx = pytest.importorskip("docx")
    name = "<b>50% & $x$_|"
    table = gf.regression_table(gf.lm("bwt ~ age", BIRTHS), labels={"age": name})
    assert "&lt;b&gt;50% &amp;" in table._repr_html_()
    assert r"50\% \& \$x\$\_" in table.to_latex()
    assert r"\$x\$\_\|" in table.to_markdown()
    table.to_docx(tmp_path / "table.docx")
    cells = docx.Document(str(tmp_path / "table.docx")).tables[0].rows[1].cells
    assert [cell.text for cell in cells] == [name, "", *table.table.iloc[0]]


def test_subgroups_are_the_models_with_an_interaction():
    data = trial(4).query("arm != 'c'")
    table = gf.glm("event ~ arm + x", data, family="binomial").subgroups("arm", ["site", "x > 3"])
    nested = gf.glm("event ~ x + site / arm", data, family="binomial")
    assert_allclose(table["fit"][1:3], np.exp(nested.coef[-2:]), 1e-6)
    crossed = gf.glm("event ~ x + arm * I(x > 3)", data, family="binomial")
    assert_allclose(table["p_interaction"].iloc[-1], crossed.tidy()["p_value"].iloc[-1], 1e-6)
    assert table["n"].tolist() == [
        len(data),
        *data.groupby("site").size(),
        *data.groupby(data.x > 3).size(),
    ]


@pytest.mark.filterwarnings("error")
def test_figures_show_their_numbers():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    fit = gf.coxph("Surv(time, status) ~ rx + ns(age, 2)", COLON)
    ax = fit.plot("forest", labels={"rx": "$Arm$"})
    assert [tick.get_text() for tick in ax.get_yticklabels()][:2] == ["$Arm$: Obs", "$Arm$: Lev"]
    assert ax.texts[0].get_text() == "reference"
    ax = fit.plot("effects", reference={"age": 60})
    assert ax.get_yscale() == "log"
    assert_allclose(ax.lines[0].get_ydata(), fit.effects("age", reference=60)["fit"])
    axes = fit.plot("subgroups", terms="rx", by="sex")
    assert_allclose(axes[1].lines[1].get_xdata(), fit.subgroups("rx", "sex")["fit"][[1, 4, 5]])
    axes[0].figure.draw_without_rendering()
    linear = gf.lm("y ~ arm * site", trial(5))
    above, below = linear.plot("means", terms="arm", by="site")
    assert len({line.get_marker() for line in above.lines} - {"None"}) == 2
    assert_allclose(below.lines[1].get_xdata(), linear.pairs("arm", by="site")["fit"])
    pyplot.close("all")


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: gf.table_one("low ~ age", BIRTHS), "no response"),
        (lambda: gf.table_one("~ age:lwt", BIRTHS), "one variable at a time"),
        (lambda: gf.table_one("~ factor(bwt)", BIRTHS), "too many"),
        (lambda: gf.table_one("~ age", BIRTHS, medians="lwt"), "not in the formula"),
        (lambda: gf.table_one("~ age", BIRTHS, "low", tests=True, weights="lwt"), "no weights"),
        (lambda: gf.table_one("~ age", BIRTHS, weights="-lwt"), "0 or more"),
        (lambda: gf.regression_table(gf.lm("bwt ~ age", BIRTHS), names=["a", "b"]), "1 different"),
        (lambda: gf.lm("bwt ~ age", BIRTHS).subgroups("age", "ui"), "a factor or a number with"),
        (lambda: gf.lm("bwt ~ ui", BIRTHS).subgroups("ui", "lwt"), "cut"),
    ],
)
def test_errors_name_the_cause(use, message):
    with pytest.raises(gf.GamformulaError, match=message):
        use()


def test_rows_and_labels_that_go_unused_are_reported():
    with pytest.warns(gf.GamformulaWarning, match="differ is missing: 23"):
        assert gf.table_one("~ age", COLON, by="differ").table.iloc[0, 0] == "906"
    with pytest.warns(gf.GamformulaWarning, match="labels= names aeg"):
        gf.table_one("~ age", COLON, labels={"aeg": "Age"})
