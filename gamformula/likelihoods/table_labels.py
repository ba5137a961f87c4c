"""R's column labels for the tables of tests of each kind of model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace


@dataclass(frozen=True)
class TableLabels:
    """The columns of `anova` of one fit, of `anova` of several, and of `drop1` and `add1`.

    Each maps a label to the quantity under it. `sequential_p` and `several_p` label the p-values
    of chi-squared tests.
    """

    sequential: Mapping[str, str]
    several: Mapping[str, str]
    single: Mapping[str, str] = field(default_factory=lambda: {"Df": "df", "AIC": "aic"})
    sequential_p: str = "Pr(>Chi)"
    several_p: str = "Pr(>Chi)"


_GAIN = {"Df": "df", "Deviance": "drop"}
_LEFT = {"Resid. Df": "left", "Resid. Dev": "deviance"}
_LOGLIK_LEFT = {"Resid. Df": "left", "-2*LL": "deviance"}
_CHI_SQUARED = {"loglik": "loglik", "Chisq": "drop", "Df": "df"}

SURVREG = TableLabels(_GAIN | _LOGLIK_LEFT, _LOGLIK_LEFT | _GAIN)
LM = TableLabels(
    {"Df": "df", "Sum Sq": "drop", "Mean Sq": "mean"},
    {"Res.Df": "left", "RSS": "deviance", "Df": "df", "Sum of Sq": "drop"},
    {"Df": "df", "Sum of Sq": "drop", "RSS": "deviance", "AIC": "aic"},
)
GLM = TableLabels(_GAIN | _LEFT, _LEFT | _GAIN, {"Df": "df", "Deviance": "deviance", "AIC": "aic"})
NEGATIVE_BINOMIAL = replace(
    GLM,
    several={"Resid. df": "left", "2 x log-lik.": "twice", "df": "df", "LR stat.": "drop"},
    several_p="Pr(Chi)",
)
GEE = TableLabels({"Df": "df"}, {"Df": "df"}, {"Df": "df"})
COXPH = TableLabels(_CHI_SQUARED, _CHI_SQUARED, sequential_p="Pr(>|Chi|)", several_p="Pr(>|Chi|)")
POLR = TableLabels(
    _GAIN | _LEFT,
    {"Resid. df": "left", "Resid. Dev": "deviance", "Df": "df", "LR stat.": "drop"},
    several_p="Pr(Chi)",
)
