"""Model matrices compared with those of R."""

import json
import random

import numpy as np
import pandas as pd
import pytest

from gamformula.errors import GamformulaError
from gamformula.tools.model_matrix import model_matrix

pytestmark = pytest.mark.filterwarnings("ignore::gamformula.errors.GamformulaWarning")

N_ROWS = 60

NUMERIC = ["x", "z", "n", "gap", "dotted.name", "log(p)", "I(x^2)", "scale(z)", "pmin(x, 0.3)"]
WIDE = ["poly(x, 2)", "ns(z, 2)", "ns(gap, df = 3)", "bs(p, 4)", "poly(n, 2, raw = TRUE)"]
CATEGORICAL = ["a", "b", "holes", "o", "flag", "factor(n)", "I(x > 0)", "cut(z, 3)"]
CATEGORICAL += ["C(a, contr.sum)", "C(b, helmert)", 'relevel(a, "u")', "ordered(n %% 3)"]

EXPRESSIONS = """
abs(x) + exp(x) + expm1(x) + log1p(p) + log2(p) + log10(p) + sqrt(p) + sign(x)
floor(x) + ceiling(x) + trunc(x) + round(x) + round(x, 1) + round(100 * z, -1) + signif(z, 2)
round(n + 0.5) + round(n / 10 + 0.15, 1) + round(n / 8, 2) + round(n + 0.005, digits = 2)
sin(x) + cos(2 * pi * x) + tan(x) + atan(x) + atan2(x, z) + tanh(x) + asinh(x) + asin(sqrt(p / 9))
log(p, 2) + log(p, base = 3) + qlogis(p / 9) + plogis(x) + pnorm(x) + qnorm(p / 9) + lgamma(p)
I(-x^2) + I(2^-x) + I(2^x^2) + I(-n %% 3) + I(x %/% 0.3) + I(1 / 2 * x) + I(x - -z) + I(1e-3 * x)
I(x > 0 & gap > 0) + I(x > 0 | gap > 0)
I(!flag) + I(!x > 0) + I(flag * x) + I(flag + (x > 0)) + I(flag == TRUE) + I(flag & T)
I(a == "u") + I(a != "t") + I(o >= "mid") + I(as.character(a) < "u") + I(n == "2")
I(holes %in% c("k", "zz")) + I(gap %in% NA) + I(n %in% c(1, 3)) + I(!(n %in% 2:3))
is.na(gap) + is.na(holes) + is.finite(gap) + ifelse(is.na(gap), 0, gap)
ifelse(x > 0, "up", "down") + ifelse(gap > 0, x, z) + ifelse(flag, TRUE, x > 0)
ifelse(x > 1, NA, x) + ifelse(x > 0, "up", ifelse(z > 0, "mid", "down"))
pmax(x, z, 0) + pmin(gap, 0, na.rm = TRUE)
as.numeric(a) + as.integer(o) + as.integer(3 * x) + as.numeric(flag) + as.logical(n %% 2)
as.character(n) + as.numeric(as.character(n)) + as.numeric(factor(2 * n))
as.numeric(as.Date(day)) + I(as.Date(day) > as.Date("2020-03-01")) + I(as.Date(day) > "2020-02-01")
I(as.numeric(as.Date(day) - as.Date("2020-01-01")) / 7) + format(as.Date(day), "%m")
weekdays(as.Date(day)) + months(as.Date(day))
factor(as.Date(day)) + substr(day, 6, 7) + toupper(a)
I(x - mean(x)) + I(z / sd(z)) + I(x / max(x)) + I(x - min(x, z)) + I(p / sum(p)) + I(x / IQR(x))
I(x > median(x)) + I(x / var(x)) + I(x / mad(x)) + I(x - mean(gap, na.rm = TRUE))
I(x - mean(x[flag])) + I(x - x[1]) + I(x - mean(x[-(1:5)])) + I(x - range(x)[2]) + c(5, 7, 1, 2)[n]
I(rank(x) / length(x)) + rank(n) + rank(n, ties.method = "min") + cumsum(x) + rev(x) + sort(x)
seq_along(x) + rep(1:3, 20) + rep(c("i", "j"), each = 30) + seq(0, 1, length.out = 60) + I(1:60)
cut(x, quantile(x), include.lowest = TRUE)
cut(x, quantile(x, seq(0, 1, 0.2)), include.lowest = TRUE, labels = FALSE) + cut(1000 * p, 4)
cut(x, c(-Inf, 0, 1, Inf)) + cut(z, c(-Inf, 0, Inf), labels = c("lo", "hi"))
cut(x, 3, dig.lab = 5)
cut(n, 1:4, right = FALSE, include.lowest = TRUE) + cut(x, 3, ordered_result = TRUE)
cut(n, c(1, 2, 4)) + cut(1000 + x / 10, 3) + cut(x / 1e5, 2)
ns(x, knots = quantile(x, c(0.3, 0.6), type = 6)) + ns(z, knots = quantile(z, 1:2 / 3, type = 2))
ns(x, knots = seq(-0.5, 0.5, by = 0.5), Bound = range(x) + c(-1, 1)) + ns(z, 3, intercept = TRUE)
splines::ns(x, 2) + bs(z, deg = 2, df = 4) + bs(x, degree = 1, knots = 0) + ns(df = 2, log(p))
poly(x, z, degree = 2) + poly(x, z, p, degree = 3, raw = TRUE)
poly(cbind(x, z), degree = 2) + poly(p, 1) + poly(x, 3)[, 2] + poly(z, 3)[, -1]
scale(x, center = FALSE) + scale(z, 1, 2) + scale(gap) + scale(cbind(x, p)) + I(scale(x)^2)
cbind(x, z) + cbind(x + 1, z + 1) + cbind(u = x, v = 2 * z)
rowSums(cbind(x, z)) + rowMeans(cbind(x, gap), na.rm = TRUE)
factor(n, levels = 4:1) + factor(n, labels = c("w", "x", "y", "z")) + factor(n, labels = "L")
factor(n, levels = 1:4, labels = c("lo", "lo", "hi", "hi")) + factor(flag) + factor(n / 3)
factor(a, levels = c("v", "u")) + factor(n, exclude = 2)
factor(holes, exclude = NULL) + addNA(holes) + factor(n, levels = rev(sort(unique(n))))
factor(o) + factor(o, ordered = FALSE) + as.ordered(a) + ordered(a, levels = c("v", "t", "u"))
relevel(a, ref = 2) + relevel(factor(n), "3") + relevel(factor(2 * n), ref = 3) + droplevels(a)
interaction(a, b) + interaction(b, n, sep = "_", lex.order = TRUE)
interaction(a, holes, drop = TRUE)
as.numeric(interaction(a, b, n)) + paste(a, n) + paste0(b, "-", flag) + I(a:b)
C(a, sum) + C(a, "contr.poly") + C(a, contr.SAS) + C(a, base = 2)
C(o, treatment) + C(factor(n), poly, 2)
C(a, contr.treatment(3, base = 3)) + C(factor(n), contr.helmert(4))
C(a, cbind(u = c(1, 0, -1), v = c(0, 1, 0)))
x * (z > 0) + (a == "u"):p + (!flag) + (n %% 2) + (x > 1 | gap > 0)
((z + 1 > 0) + x + (n %in% 1:2 & flag))^2 - (gap > 0)
xor(x > 0, gap > 0) + findInterval(gap, c(-1, 0, 1)) + findInterval(n, 2) + c(NA, diff(x))
as.vector(scale(x)) + drop(scale(z)) + as.vector(o) + I(x / diff(range(x))) + I(x / nlevels(a))
I(x - weighted.mean(x, p)) + I(z - weighted.mean(gap, n, na.rm = TRUE))
""".strip().splitlines()


@pytest.fixture(scope="module")
def mixed():
    rng = np.random.RandomState(3)
    frame = pd.DataFrame(
        {
            "y": rng.normal(size=N_ROWS),
            "x": rng.normal(size=N_ROWS),
            "z": rng.normal(size=N_ROWS),
            "p": rng.uniform(1, 8, N_ROWS),
            "n": rng.randint(1, 5, N_ROWS),
            "gap": rng.normal(size=N_ROWS),
            "dotted.name": rng.normal(size=N_ROWS),
            "a": pd.Categorical(rng.choice(["t", "u", "v"], N_ROWS)),
            "b": pd.Categorical(rng.choice(["B", "a"], N_ROWS)),
            "holes": rng.choice(["k", "l", "m"], N_ROWS),
            "o": pd.Categorical.from_codes(rng.randint(0, 3, N_ROWS), ["low", "mid", "hi"], True),
            "flag": rng.random(N_ROWS) < 0.5,
            "day": (np.datetime64("2020-01-01") + 9 * rng.randint(0, 9, N_ROWS)).astype(str),
        }
    )
    frame.loc[[3, 17, 40], "gap"] = np.nan
    frame.loc[[5, 17], "holes"] = None
    return frame


def in_r(r, formulas, frame):
    """R's column labels for each formula, with two weighted sums of every column."""
    code = f"""
    d$o <- ordered(d$o, c("low", "mid", "hi")); d$flag <- as.logical(d$flag)
    lapply(c({", ".join(map(json.dumps, formulas))}), function(f) {{
        frame <- model.frame(as.formula(f), d, drop.unused.levels = TRUE)
        X <- model.matrix(terms(frame), frame)
        i <- as.numeric(rownames(X))
        sums <- c(sin(i) %*% X, sqrt(i) %*% X)
        list(names = I(c(character(), colnames(X))), omitted = I(setdiff(1:nrow(d), i)),
             sums = I(sums))
    }})"""
    return r(code, digits=11, d=frame)


def differences(r, formulas, frame):
    found = []
    for formula, want in zip(formulas, in_r(r, formulas, frame), strict=True):
        try:
            matrix = model_matrix(formula, frame)
        except GamformulaError as error:
            found.append((formula, str(error)))
            continue
        rows = matrix.index.to_numpy() + 1
        sums = np.concatenate([np.sin(rows) @ matrix.to_numpy(), np.sqrt(rows) @ matrix.to_numpy()])
        if list(matrix.columns) != want["names"]:
            found.append((formula, list(matrix.columns), want["names"]))
        elif list(rows) != [i for i in range(1, len(frame) + 1) if i not in want["omitted"]]:
            found.append((formula, "rows"))
        elif not (close := np.isclose(sums, want["sums"], rtol=1e-9, atol=1e-9)).all():
            found.append((formula, np.tile(matrix.columns, 2)[~close]))
    return found


def random_side(rng, pool, size):
    if size == 1:
        return rng.choice(pool)
    cut = rng.randrange(1, size)
    left, right = random_side(rng, pool, cut), random_side(rng, pool, size - cut)
    operator = rng.choice(["+", "+", "+", "*", "*", ":", ":", "/", "%in%"])
    text = f"{left} {operator} {right}"
    return rng.choice([text, text, f"({text})", f"({text})", f"({text})^{rng.choice([2, 3])}"])


def random_formula(rng):
    pool = rng.sample(NUMERIC, 2) + rng.sample(WIDE, 1) + rng.sample(CATEGORICAL, 3)
    side = random_side(rng, pool, rng.randint(1, 6))
    if rng.random() < 0.3:
        side += f" - {random_side(rng, pool, 1)}" + f":{rng.choice(pool)}" * rng.randint(0, 1)
    if rng.random() < 0.05:
        side = rng.choice([f". - day + {side}", f"{side} + . - day", f"(. - day):x + {side}"])
    shapes = ["{}"] * 5 + ["{} - 1", "0 + {}", "{} + 0", "-1 + {} + 1", "{} + offset(gap)"]
    return rng.choice(["y ~ ", "~"]) + rng.choice(shapes).format(side)


def test_a_thousand_random_formulas_give_the_columns_of_r(r, mixed):
    rng = random.Random(1)
    assert differences(r, [random_formula(rng) for _ in range(1000)], mixed) == []


def test_every_function_gives_the_columns_of_r(r, mixed):
    assert differences(r, [f"~{side}" for side in EXPRESSIONS], mixed) == []
