"""Linear, generalised linear and additive fits against R 4.5.3, iterated to the optimum."""

import numpy as np
import pytest

import gamformula as gf


def test_lm():
    d = gf.datasets.load("mtcars")
    # m <- lm(mpg ~ wt * factor(am) + hp, d, weights = gear)
    m = gf.lm("mpg ~ wt * factor(am) + hp", d, weights="gear")
    # coef(m)
    assert np.ravel(m.coef) == pytest.approx(
        [31.382387, -2.6818004, 10.999775, -0.025282979, -3.4465422], rel=1e-5
    )
    # sqrt(diag(vcov(m)))
    assert np.ravel(m.se) == pytest.approx(
        [2.9803222, 0.9112261, 4.0071242, 0.009592157, 1.3951539], rel=1e-5
    )
    # c(AIC(m), BIC(m), sigma(m))
    assert np.ravel([m.aic, m.bic, m.sigma]) == pytest.approx(
        [152.59473, 161.38915, 4.5084727], rel=1e-5
    )
    # with(summary(m), c(r.squared, adj.r.squared, fstatistic[1]))
    assert np.ravel([m.r_squared, m.adj_r_squared, m.summary().tests.iloc[0, 0]]) == pytest.approx(
        [0.87103478, 0.85192882, 45.589693], rel=1e-5
    )
    # anova(m)[1:4, "F value"]
    assert np.ravel(m.anova()["F value"][:4]) == pytest.approx(
        [158.25971, 0.72903924, 17.267308, 6.1027136], rel=1e-5
    )
    # car::Anova(m)[1:4, "F value"]
    assert np.ravel(m.anova(type=2)["F value"][:4]) == pytest.approx(
        [13.462369, 1.5730782, 6.947426, 6.1027136], rel=1e-5
    )
    # car::Anova(m, type = 3)[1:5, "F value"]
    assert np.ravel(m.anova(type=3)["F value"][:5]) == pytest.approx(
        [110.87803, 8.6616492, 7.5353252, 6.947426, 6.1027136], rel=1e-5
    )
    # drop1(m)$AIC
    assert np.ravel(m.drop1()["AIC"]) == pytest.approx([100.94457, 106.27181, 105.46548], rel=1e-5)
    # drop1(m, test = "Chisq")[-1, "Pr(>Chi)"]
    assert np.ravel(m.drop1(test="LRT")["Pr(>Chi)"][1:]) == pytest.approx(
        [0.0067917367, 0.010661352], rel=1e-5
    )
    # add1(m, ~ . + qsec, test = "F")[2, 4:6]
    assert np.ravel(m.add1("~ . + qsec").iloc[1, 3:]) == pytest.approx(
        [94.538086, 7.8114402, 0.0096246777], rel=1e-5
    )
    # confint(m, 2, 0.9)
    assert np.ravel(m.confint("wt", 0.9).iloc[0]) == pytest.approx(
        [-4.2338812, -1.1297195], rel=1e-5
    )
    # predict(m, d[3, ], interval = "confidence")
    assert np.ravel(m.predict(d[2:3], interval="confidence").iloc[0]) == pytest.approx(
        [25.81309, 24.456646, 27.169534], rel=1e-5
    )
    # predict(m, type = "terms")[5, ]
    assert np.ravel(m.predict(type="terms").iloc[4]) == pytest.approx(
        [-0.59737103, -4.4686586, -0.71582434, 3.3757804], rel=1e-5
    )
    # c(hatvalues(m)[7], rstandard(m)[7], rstudent(m)[7], cooks.distance(m)[7])
    assert np.ravel(m.influence().iloc[6]) == pytest.approx(
        [0.17935861, -0.55726218, -0.55001731, 0.013574316], rel=1e-5
    )
    # dfbeta(m)[7, ]
    assert np.ravel(m.dfbeta().iloc[6]) == pytest.approx(
        [-0.22810144, 0.12812024, -0.073820239, -0.0021080852, 0.11135839], rel=1e-5
    )
    # car::vif(m)
    assert np.ravel(m.vif()["GVIF"]) == pytest.approx(
        [4.2936288, 23.277129, 2.6797294, 18.695825], rel=1e-5
    )
    # sqrt(diag(sandwich::vcovHC(m, "HC1")))
    assert np.ravel(m.robust("HC1").se) == pytest.approx(
        [2.6344436, 0.79416605, 3.693881, 0.009340159, 1.2166324], rel=1e-5
    )
    # sqrt(diag(sandwich::vcovHC(m, "HC2")))
    assert np.ravel(m.robust("HC2").se) == pytest.approx(
        [2.7724464, 0.86573376, 3.9201779, 0.010361919, 1.319304], rel=1e-5
    )
    # sqrt(diag(sandwich::vcovCL(m, ~carb)))
    assert np.ravel(m.robust(cluster="carb").se) == pytest.approx(
        [1.5385128, 0.38251825, 3.4646368, 0.0071189453, 1.1125827], rel=1e-5
    )
    # car::linearHypothesis(m, c("wt = -2", "hp = 0"))$F[2]
    assert np.ravel(m.wald_test(["wt = -2", "hp"]).statistic) == pytest.approx(
        [6.5404951], rel=1e-5
    )


def test_clustered_leverage():
    d = gf.datasets.load("quine")
    # m <- lm(Days ~ Eth + Age, d)
    m = gf.lm("Days ~ Eth + Age", d)
    # sqrt(diag(sandwich::vcovCL(m, seq_len(146) %% 11, "HC2")))
    assert np.ravel(m.robust("HC2", np.arange(1, 147) % 11).se) == pytest.approx(
        [2.8971695, 1.990543, 3.8229681, 4.220939, 4.4622878], rel=1e-5
    )
    # sqrt(diag(sandwich::vcovCL(m, seq_len(146) %% 11, "HC3")))
    assert np.ravel(m.robust("HC3", np.arange(1, 147) % 11).se) == pytest.approx(
        [3.0644474, 2.1021603, 4.0352627, 4.4421918, 4.7037817], rel=1e-5
    )


def test_logistic():
    d = gf.datasets.load("birthwt")
    # m <- glm(low ~ lwt + factor(race) + smoke, binomial, d)
    m = gf.glm("low ~ lwt + factor(race) + smoke", d, family="binomial")
    # coef(summary(m))[, 4]
    assert np.ravel(m.summary().coefficients["Pr(>|z|)"]) == pytest.approx(
        [0.90145948, 0.035616324, 0.011561126, 0.018558795, 0.0050809677], rel=1e-5
    )
    # c(deviance(m), m$null.deviance, AIC(m))
    assert np.ravel([m.deviance, m.null_deviance, m.aic]) == pytest.approx(
        [215.01466, 234.672, 225.01466], rel=1e-5
    )
    # anova(m)$Deviance[-1]
    assert np.ravel(m.anova()["Deviance"][1:]) == pytest.approx(
        [5.9813271, 5.4315786, 8.2444331], rel=1e-5
    )
    # anova(m, test = "Rao")$Rao[-1]
    assert np.ravel(m.anova("Rao")["Rao"][1:]) == pytest.approx(
        [5.4381573, 5.5895374, 8.1931993], rel=1e-5
    )
    # drop1(m, test = "LRT")$LRT[-1]
    assert np.ravel(m.drop1()["LRT"][1:]) == pytest.approx(
        [4.9600531, 9.3259932, 8.2444331], rel=1e-5
    )
    # add1(m, ~ . + ht + ui, test = "Rao")[-1, 4]
    assert np.ravel(m.add1("~ . + ht + ui", "Rao")["Rao score"][1:]) == pytest.approx(
        [7.490225, 3.2209123], rel=1e-5
    )
    # car::Anova(m, test = "Wald")$Chisq
    assert np.ravel(m.anova("Wald", type=2)["Chisq"]) == pytest.approx(
        [4.415381, 8.7305044, 7.8503924], rel=1e-5
    )
    # sapply(c("deviance", "pearson", "working", "partial"), \(k) residuals(m, k)[9])
    assert np.ravel(
        [np.ravel(m.residuals(k).iloc[8])[0] for k in ("deviance", "pearson", "working", "partial")]
    ) == pytest.approx([-0.90534393, -0.7117249, -1.5065523, -1.4161916], rel=1e-5)
    # c(rstandard(m)[9], rstudent(m)[9], cooks.distance(m)[9])
    assert np.ravel(m.influence().iloc[8, 1:]) == pytest.approx(
        [-0.91303635, -0.91010561, 0.0017584234], rel=1e-5
    )
    # dfbeta(m)[9, ]
    assert np.ravel(m.dfbeta().iloc[8]) == pytest.approx(
        [-0.016339555, 1.9472822e-05, 0.021293676, 0.017528985, -0.018759975], rel=1e-5
    )
    # predict(m, d[1:2, ], "response", TRUE)$se.fit
    assert np.ravel(m.predict(d[:2], "response", True)["se_fit"]) == pytest.approx(
        [0.089290152, 0.063042988], rel=1e-5
    )


def test_grouped_probit():
    d = gf.datasets.load("menarche")
    # m <- glm(cbind(Menarche, Total - Menarche) ~ Age, binomial("probit"), d)
    m = gf.glm("cbind(Menarche, Total - Menarche) ~ Age", d, family=gf.binomial("probit"))
    # c(coef(m), vcov(m)[2, 2], AIC(m))
    assert np.ravel([*m.coef, m.se.iloc[1] ** 2, m.aic]) == pytest.approx(
        [-11.818942, 0.90782307, 0.00087340359, 110.93924], rel=1e-5
    )


def test_rates():
    d = gf.datasets.load("insurance")
    # m <- glm(Claims ~ Age + offset(log(Holders)), quasipoisson, d)
    m = gf.glm("Claims ~ Age + offset(log(Holders))", d, family="quasipoisson")
    # c(m$null.deviance, summary(m)$dispersion)
    assert np.ravel([m.null_deviance, m.dispersion]) == pytest.approx(
        [236.25896, 2.8019337], rel=1e-5
    )
    # anova(m, test = "F")$F[2]
    assert np.ravel(m.anova()["F"].iloc[1]) == pytest.approx([9.61999], rel=1e-5)
    # drop1(m, test = "F")[2, "F value"]
    assert np.ravel(m.drop1()["F value"].iloc[1]) == pytest.approx([10.407491], rel=1e-5)
    # predict(m, transform(d[1:2, ], Holders = 10), "response")
    assert np.ravel(m.predict(d[:2].assign(Holders=10), "response")) == pytest.approx(
        [2.0123023, 1.7294521], rel=1e-5
    )


def test_gamma():
    d = gf.datasets.load("airquality")
    # m <- glm(Ozone ~ Temp + Wind, Gamma, d)
    m = gf.glm("Ozone ~ Temp + Wind", d, family="Gamma")
    # c(coef(m), AIC(m), summary(m)$dispersion)
    assert np.ravel([*m.coef, m.aic, m.dispersion]) == pytest.approx(
        [0.10381932, -0.0010969601, 0.0013400808, 997.14035, 0.28895316], rel=1e-5
    )
    # drop1(m)$AIC
    assert np.ravel(m.drop1()["AIC"]) == pytest.approx([997.14035, 1039.8496, 1009.5253], rel=1e-5)


def test_inverse_gaussian():
    d = gf.datasets.load("mtcars")
    # m <- glm(mpg ~ wt, inverse.gaussian, d)
    m = gf.glm("mpg ~ wt", d, family="inverse.gaussian")
    # c(coef(m), AIC(m))
    assert np.ravel([*m.coef, m.aic]) == pytest.approx(
        [-0.0013486965, 0.001344661, 161.97962], rel=1e-5
    )


def test_negative_binomial():
    d = gf.datasets.load("quine")
    # m <- MASS::glm.nb(Days ~ Eth + Age, d)
    m = gf.glm("Days ~ Eth + Age", d, family="negative_binomial")
    # c(m$theta, AIC(m), deviance(m), m$null.deviance)
    assert np.ravel([m.family.theta, m.aic, m.deviance, m.null_deviance]) == pytest.approx(
        [1.2491428, 1107.8012, 167.84209, 192.04282], rel=1e-5
    )
    # drop1(m, test = "LRT")$LRT[-1]
    assert np.ravel(m.drop1()["LRT"][1:]) == pytest.approx([12.49645, 11.220255], rel=1e-5)
    # add1(m, ~ . + Lrn, test = "LRT")$LRT[2]
    assert np.ravel(m.add1(["Lrn"])["LRT"].iloc[1]) == pytest.approx([2.379882], rel=1e-5)
    # anova(update(m, . ~ . - Age), m)[2, "LR stat."]
    assert np.ravel(gf.anova(m.update(". ~ . - Age"), m)["LR stat."].iloc[1]) == pytest.approx(
        [10.832602], rel=1e-5
    )


def test_tweedie():
    d = gf.datasets.load("quine")
    # m <- glm(Days ~ Eth, mgcv::Tweedie(1.4, "log"), d)
    m = gf.glm("Days ~ Eth", d, family=gf.tweedie(1.4))
    # c(coef(m), deviance(m)), and the AIC where optimize() finds sum(mgcv::ldTweedie()) greatest
    assert np.ravel([*m.coef, m.deviance, m.aic]) == pytest.approx(
        [3.055504, -0.55555949, 679.22328, 1123.949874], rel=1e-5
    )


def test_reml_gamma():
    d = gf.datasets.load("airquality")
    # m <- mgcv::gam(Ozone ~ s(Wind, bs = "cr") + s(Temp), Gamma("log"), d, method = "REML")
    m = gf.gam("Ozone ~ s(Wind, bs='cr') + s(Temp)", d, family=gf.gamma("log"))
    # c(sum(m$edf), deviance(m))
    assert np.ravel([m.edf, m.deviance]) == pytest.approx([7.4624671, 26.96623], rel=1e-3)


def test_ubre_poisson():
    d = gf.datasets.load("birthwt")
    # m <- mgcv::gam(ftv ~ s(age, k = 6) + s(lwt, k = 6), poisson, d)
    m = gf.gam("ftv ~ s(age, k=6) + s(lwt, k=6)", d, family="poisson", smoothing="GCV")
    # The criterion has two minima, and R stops in the higher: deviance(m) + 2 * sum(m$edf)
    assert 255 < m.deviance + 2 * m.edf <= 256.36878


def test_reml_chooses_theta():
    d = gf.datasets.load("quine")
    # m <- mgcv::gam(Days ~ s(Age, bs = "re"), mgcv::nb(), d, method = "REML")
    m = gf.gam("Days ~ s(Age, bs='re')", d, family="negative_binomial")
    # c(m$family$getTheta(TRUE), sum(m$edf), deviance(m))
    assert [m.family.theta, m.edf, m.deviance] == pytest.approx([1.11602, 3.1063, 165.22], rel=1e-3)
    low, high = m.confint("theta").iloc[0]
    assert low < m.family.theta < high
