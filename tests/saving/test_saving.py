"""Saved and pickled fits: the same answers, no rows, no code, and clear errors."""

import copy
import datetime
import hashlib
import io
import json
import os
import pickle
import subprocess
import sys
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fixtures.write_saved_fits import CASES, fitted, observed
from hypothesis import given, settings
from hypothesis import strategies as st

import gamformula as gf
from gamformula.design import build
from gamformula.likelihoods.families import FAMILIES
from gamformula.saving import archive
from gamformula.saving.encoding import Encoder, decode

SAVED = sorted(Path(__file__).parents[1].glob("fixtures/saved/*/*.fit"))
CARS = gf.datasets.load("mtcars")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.fit"


def again(fit, path, data=False, env=None):
    fit.save(path, data=data)
    return gf.load(path, env=env)


def members(path):
    with zipfile.ZipFile(path) as file:
        return {name: file.read(name) for name in file.namelist()}


def rewrite(path, change, sign=True):
    """Edit a saved file's document and members, as another program might."""
    parts = members(path)
    document, digest = json.loads(parts["fit.json"]), parts.pop("sha256.txt")
    change(document, parts)
    parts["fit.json"] = json.dumps(document).encode()
    parts["sha256.txt"] = hashlib.sha256(b"".join(parts.values())).hexdigest() if sign else digest
    with zipfile.ZipFile(path, "w") as file:
        for name, content in parts.items():
            file.writestr(name, content)


@pytest.mark.parametrize("name", CASES)
def test_every_kind_of_fit_and_term_comes_back(name, path):
    fit, data = fitted(name)
    for back in (again(fit, path), again(again(fit, path), path), pickle.loads(pickle.dumps(fit))):
        assert type(back) is type(fit)
        assert repr(back) == repr(fit) and str(back.summary()) == str(fit.summary())
        assert back.summary()._repr_html_() == fit.summary()._repr_html_()
        assert back.glance().equals(fit.glance()) and back.vcov.equals(fit.vcov)
        assert back.predict(data).equals(fit.predict(data))
        for kind in ("link", "terms"):
            assert back.predict(data, kind, se_fit=True).equals(
                fit.predict(data, kind, se_fit=True)
            )
    whole = again(fit, path, data=True)
    pd.testing.assert_frame_equal(pd.DataFrame(whole.fitted), pd.DataFrame(fit.fitted))


def test_the_cases_reach_every_kind_of_fit():
    def descendants(parent):
        return {each for child in parent.__subclasses__() for each in (child, *descendants(child))}

    built_in = {each for each in descendants(gf.Fit) if each.__module__.startswith("gamformula")}
    abstract = {gf.AdaptiveFit, *gf.CoxFit.__mro__[1:]}
    assert {type(fitted(name)[0]) for name in CASES} == built_in - abstract


def test_a_file_with_data_replays_its_bases(path, monkeypatch):
    fit = gf.gam("mpg ~ s(wt) + s(hp, 3) + ns(disp, 3)", CARS)
    fit.save(path, data=True)
    monkeypatch.setattr(build, "learn_smooth", None)
    monkeypatch.setattr(np, "quantile", None)
    assert gf.load(path).residuals().equals(fit.residuals())


def test_variables_that_new_rows_lack_are_made_again_for_a_file_with_data(path):
    fit = gf.lm("mpg ~ cumsum(wt) + ns(outside, 2)", CARS, env={"outside": CARS.hp.to_numpy()})
    assert again(fit, path, data=True).residuals().equals(fit.residuals())


@pytest.mark.parametrize("file", SAVED, ids=lambda file: f"{file.parent.name}/{file.stem}")
def test_files_of_earlier_releases_open(file):
    expected = json.loads(file.with_suffix(".json").read_text(encoding="utf-8"))
    fit = gf.load(file)
    found = observed(fit, gf.datasets.load(expected["dataset"]))
    for name, numbers in expected["numbers"].items():
        np.testing.assert_allclose(found[name], numbers, rtol=1e-9, atol=1e-11)
    assert str(fit.summary()).splitlines()[0] == repr(fit).splitlines()[0]


def test_a_new_process_prints_and_predicts_the_same(path):
    fit, data = fitted("splines")
    fit.save(path)
    code = (
        "import sys, gamformula as gf; fit = gf.load(sys.argv[1]); "
        "print(ascii((str(fit.summary()), fit.predict(gf.datasets.load('birthwt')).tolist())))"
    )
    done = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True)
    assert done.stdout.strip() == ascii((str(fit.summary()), fit.predict(data).tolist()))


def test_curves_effects_and_plots_need_no_rows(path):
    lung = gf.datasets.load("lung")
    fit = gf.coxph("Surv(time, status) ~ s(age, 3) + strata(sex)", lung)
    back = again(fit, path)
    assert back.basehaz().equals(fit.basehaz()) and back.concordance == fit.concordance
    assert back.survfit(lung.head(2)).table.equals(fit.survfit(lung.head(2)).table)
    assert back.effects("age").equals(fit.effects("age"))
    assert back.confint(method="wald").equals(fit.confint(method="wald"))
    figure = pytest.importorskip("matplotlib.figure").Figure()
    assert np.ravel(back.plot(ax=figure.subplots()))[0].lines


@pytest.mark.parametrize(
    "family",
    [
        *(name for name in FAMILIES if "binomial" not in name),
        gf.negative_binomial(2, "sqrt"),
        gf.quasi(0.25, variance="mu^2"),
        gf.tweedie(2.5),
    ],
    ids=str,
)
def test_built_in_families_need_no_env(family, path):
    fit = gf.glm("I(hp / 400) ~ am" if family == "beta" else "hp ~ am", CARS, family=family)
    back = again(fit, path)
    assert repr(back.family) == repr(fit.family)
    assert back.predict(CARS, "response").equals(fit.predict(CARS, "response"))


TOOLS = {
    "residuals": lambda fit: fit.residuals(),
    "fitted": lambda fit: fit.fitted,
    "drop1": lambda fit: fit.drop1(),
    "add1": lambda fit: fit.add1(["qsec"]),
    "confint": lambda fit: fit.confint(),
    "robust": lambda fit: fit.robust(cluster="gear").se,
    "update": lambda fit: fit.update(". ~ . + drat").coef,
    "augment": lambda fit: fit.augment(),
    "bootstrap": lambda fit: fit.bootstrap(9, seed=1).se,
}


@pytest.mark.parametrize("name", TOOLS)
def test_tools_need_data_and_say_so(name, path):
    cars = CARS.assign(wt=CARS.wt.mask(CARS.hp == 110)).set_axis([f"car {i}" for i in range(32)])
    fit = gf.glm("carb ~ wt", cars, family="poisson", weights=cars.cyl / 4, na_action="exclude")
    with pytest.raises(gf.GamformulaError, match="data=True"):
        TOOLS[name](again(fit, path))
    assert TOOLS[name](again(again(fit, path, True), path, True)).equals(TOOLS[name](fit))


def test_a_search_can_choose_again(path):
    fit = gf.adaptive("mpg ~ wt + I(qsec / k) + drat", CARS, env={"k": 2})
    for back in (again(fit, path, data=True), pickle.loads(pickle.dumps(fit))):
        assert back.path.equals(fit.path) and back.knots == fit.knots
        assert back.select(0.1).coef.equals(fit.select(0.1).coef)


def test_a_fit_without_rows_can_be_made_again_on_new_data(path):
    back = again(gf.lm("mpg ~ wt", CARS, weights="cyl"), path)
    assert back.update(data=CARS[:20]).coef.equals(gf.lm("mpg ~ wt", CARS[:20], weights="cyl").coef)
    with pytest.raises(gf.GamformulaError, match="not saved"):
        again(gf.lm("mpg ~ wt", CARS, weights=CARS.cyl), path).update(data=CARS)


def test_no_rows_are_written(path):
    def size(n):
        rng = np.random.default_rng(1)
        names = [f"patient {i}" for i in range(n)]
        d = pd.DataFrame(rng.uniform(1, 2, (n, 4)), names, ["y", "x", "z", "unused"])
        outside, w, shift = rng.uniform(1, 2, (3, n))
        env = {"outside": outside, "shift": list(shift), "old": np.arange(50.0)}
        fit = gf.lm("y ~ ns(x, 3) + I(z - mean(old))", d, weights=w, offset="shift", env=env)
        fit = fit.update("y ~ ns(x, 3) + outside", subset=d.z > 1.1, env=env)
        fit.robust(cluster=pd.Series(names, names)).save(path)
        content = path.read_bytes()
        assert (
            b"patient" not in content
            and b"unused" not in content
            and b"old" not in content.replace(b"hold", b"")
        )
        for column in (d.y, d.x, d.z, outside, w, shift):
            # The ends, the quartiles and the knots are the only values that may be a row's.
            found = sum(
                v.tobytes() in content or repr(float(v)).encode() in content
                for v in np.array(column)[:300]
            )
            assert found <= 7
        return len(content)

    assert size(3000) < size(300) + 200


def test_own_functions_are_passed_again(path):
    class Bins(gf.Smoother):
        def smooth(self, x, y, weights):
            bins = np.unique(x // 60, return_inverse=True)[1]
            return (np.bincount(bins, weights * y) / np.bincount(bins, weights))[bins]

    link = gf.Link("log", np.log, np.exp, np.exp)
    env = {"log": lambda x: x**0.5, "mine": Bins(), "np.cbrt": np.cbrt}
    formula = "mpg ~ log(wt) + np.cbrt(disp * k) + s(hp, smoother=mine)"
    fit = gf.gam(formula, CARS, family=gf.gamma(link), env=env | {"k": 2})
    fit.save(path, data=True)
    with pytest.raises(gf.GamformulaError, match=r"your own log, np\.cbrt, link, mine"):
        gf.load(path, env={"np": np})
    back = gf.load(path, env=env | {"link": link})
    assert back.predict(CARS).equals(fit.predict(CARS)) and back.fitted.equals(fit.fitted)
    with pytest.raises(gf.GamformulaError, match="no longer give"):
        gf.load(path, env=env | {"link": link, "log": np.log}).residuals()


def test_an_own_family_is_passed_again(path):
    own = gf.Family("gamma", "log", lambda mu: mu, gf.poisson().deviance, mean_range=(0, np.inf))
    fit = gf.glm("hp ~ wt", CARS, family=own)
    with pytest.raises(gf.GamformulaError, match="your own family"):
        again(fit, path)
    assert again(fit, path, env={"family": own}).family is own


CALLS = []


def planted(x):
    CALLS.append(x)
    return x


@pytest.mark.parametrize("where", ["formula", "weights"])
def test_a_file_cannot_call_the_callers_functions(where, path):
    gf.lm("mpg ~ sqrt(wt)", CARS, weights="abs(cyl)").save(path, data=True)
    old = "sqrt" if where == "formula" else "abs"
    rewrite(path, lambda d, _: d.update(json.loads(json.dumps(d).replace(f"{old}(", "planted("))))
    back = gf.load(path)
    uses = [back.residuals, lambda: back.update(data=CARS), lambda: back.update(". ~ . + hp")]
    for use in uses + [lambda: back.predict(CARS)] * (where == "formula"):
        with pytest.raises(gf.GamformulaError, match=r"planted.* in env="):
            use()
    assert not CALLS


def test_only_listed_classes_and_plain_arrays_are_read(path):
    fit = gf.lm("mpg ~ wt", CARS)
    np.save(buffer := io.BytesIO(), np.array([{}], dtype=object))
    for change in (
        lambda d, _: d["estimates"].update(
            notes={"$": "fitting.dataset.Dataset", "original": None}
        ),
        lambda d, _: d.update(kind="fitting.dataset.Dataset"),
        lambda _, parts: parts.update({"arrays/0.npy": buffer.getvalue()}),
        lambda d, _: d["estimates"].pop("params"),
        lambda d, _: d["figures"].pop("covariance"),
    ):
        fit.save(path)
        rewrite(path, change)
        with pytest.raises(gf.GamformulaError, match="damaged"):
            gf.load(path)


def test_an_edited_or_later_file_is_refused(path):
    gf.lm("mpg ~ wt", CARS).save(path)
    rewrite(path, lambda d, _: d["figures"].update(deviance=1.0), sign=False)
    with pytest.raises(gf.GamformulaError, match="changed since it was saved"):
        gf.load(path)
    rewrite(path, lambda d, _: d.update(version=archive.VERSION + 1), sign=False)
    with pytest.raises(gf.GamformulaError, match="later version"):
        gf.load(path)


def test_other_files_are_refused(path):
    with pytest.raises(gf.GamformulaError, match="no such file"):
        gf.load(path)
    with pytest.raises(gf.GamformulaError, match="name of a file"):
        gf.load(3)
    path.write_bytes(pickle.dumps(gf.lm("mpg ~ wt", CARS)))
    with pytest.raises(gf.GamformulaError, match="did not write it"):
        gf.load(path)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("fit.json", b" " * 30_000_000)
    with pytest.raises(gf.GamformulaError, match="would unpack"):
        gf.load(path)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    file = tmp_path_factory.mktemp("fuzz") / "model.fit"
    fit = gf.gam("mpg ~ s(wt, 2) + factor(cyl)", CARS)
    fit.save(file, data=True)
    return fit, file, file.read_bytes()


@settings(max_examples=100)
@given(st.floats(0, 1, exclude_max=True), st.integers(0, 255))
def test_a_cut_or_corrupt_file_is_refused_or_unharmed(original, where, flip):
    fit, file, content = original
    at = int(where * len(content))
    rest = bytes([content[at] ^ flip]) + content[at + 1 :] if flip else b""
    file.write_bytes(content[:at] + rest)
    try:
        back = gf.load(file)
    except gf.GamformulaError:
        return
    assert flip and back.predict(CARS).equals(fit.predict(CARS))


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.just("$"), inner),
    max_leaves=3,
)


@settings(max_examples=100)
@given(st.randoms(), JSON)
def test_any_document_gives_a_fit_or_our_error(original, random, value):
    _, file, content = original

    def change(holder, _):
        while True:
            key = random.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))
            if not (isinstance(holder[key], dict | list) and holder[key]) or random.random() < 0.2:
                holder[key] = value
                return
            holder = holder[key]

    file.write_bytes(content)
    rewrite(file, change)
    try:
        assert isinstance(gf.load(file), gf.Fit)
    except gf.GamformulaError as error:
        assert str(file) in str(error)


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    gf.lm("mpg ~ wt", CARS).save(path)
    path.chmod(0o600)
    before, mode = path.read_bytes(), path.stat().st_mode

    def full(_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(gf.GamformulaError, match="No space left"):
            gf.lm("mpg ~ hp", CARS).save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]
    gf.lm("mpg ~ wt", CARS).save(path)
    assert path.read_bytes() == before and path.stat().st_mode == mode


def test_frames_keep_their_types():
    days = pd.to_datetime(["2020-01-01", None, "2021-06-01"])
    frame = pd.DataFrame(
        {
            "float32": np.float32([1, np.nan, 3]),
            "nullable": pd.array([2**60 + 1, None, 3], "Int64"),
            "truth": pd.array([True, None, False], "boolean"),
            "text": ["a", None, "é\ud7ff"],
            "string": pd.array(["a", None, "b"], "string"),
            "objects": [Decimal("1.5"), datetime.date(2020, 1, 1), None],
            "ordered": pd.Categorical(["b", None, "a"], ["b", "a", "c"], ordered=True),
            "binned": pd.cut([1, 2, 3], 2),
            "days": days,
            "zoned": days.tz_localize("Europe/Paris"),
            "months": days.to_period("M"),
            7: days - days[0],
        }
    ).set_axis(pd.MultiIndex.from_tuples([("a", 1), ("a", 1), ("b", 2)], names=["g", None]))
    encode = Encoder({})
    content = json.loads(json.dumps(encode(frame), allow_nan=False))
    pd.testing.assert_frame_equal(decode(content, encode.arrays, {}), frame)


def test_unused_columns_that_cannot_be_saved_are_left_out(path):
    cars = CARS.assign(lists=[[1]] * 32, things=object())
    assert again(gf.lm("mpg ~ wt", cars), path, data=True).update(". ~ hp").nobs == 32


def test_a_pickle_keeps_only_what_the_formula_uses():
    cars = CARS.assign(secret="do not send")
    env = {"centre": 3.0, "earlier": 7.25, "lock": lambda: None}
    fit = gf.glm("am ~ I(hp / earlier) + qsec", cars, family="binomial", env=env)
    fit = fit.update("am ~ I(wt - centre)", env=env)
    content = pickle.dumps(fit)
    assert not any(word in content for word in (b"do not send", b"earlier", b"qsec"))
    for back in (pickle.loads(content), copy.deepcopy(fit)):
        assert back.drop1().equals(fit.drop1()) and back.family.link is fit.family.link
