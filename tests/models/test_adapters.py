import numpy as np
import pyfixest
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels import IV2SLS, IVLIML, PanelOLS, PooledOLS, RandomEffects
from support import PANEL

import replication as rep

pytestmark = pytest.mark.filterwarnings("ignore")
DATA = PANEL.assign(z=PANEL.z.mask(PANEL.index % 17 == 0)).sample(frac=1, random_state=0)
INDEXED = DATA.set_index(["person", "year"])
POISSON = sm.families.Poisson()
CASES = {
    "ols": (lambda: smf.ols("y ~ x + z", DATA).fit(), rep.ols, "y ~ x + z", {}),
    "duplicated index": (
        lambda: smf.ols("y ~ x + z", DATA.set_axis(DATA.state.to_numpy())).fit(),
        rep.ols,
        "y ~ x + z",
        {},
    ),
    "arrays": (
        lambda: sm.OLS(DATA.y, sm.add_constant(DATA[["x", "z"]]), missing="drop").fit(),
        rep.ols,
        "y ~ x + z",
        {},
    ),
    "wls": (
        lambda: smf.wls("y ~ x + z", DATA, weights=DATA.w).fit(),
        rep.ols,
        "y ~ x + z",
        {"weights": "w"},
    ),
    "probit": (
        lambda: smf.probit("binary ~ x + z", DATA).fit(disp=0),
        rep.glm,
        "binary ~ x + z",
        {},
    ),
    "glm": (
        lambda: smf.glm("count ~ x", DATA, family=POISSON, var_weights=DATA.w).fit(),
        rep.glm,
        "count ~ x",
        {"family": "poisson", "weights": "w"},
    ),
    "quantreg": (
        lambda: smf.quantreg("y ~ x + z", DATA).fit(0.3),
        rep.quantile,
        "y ~ x + z",
        {"tau": 0.3},
    ),
    "feols": (
        lambda: pyfixest.feols("y ~ x + z + C(industry) | state + stratum^year", DATA, weights="w"),
        rep.ols,
        "y ~ x + z + C(industry) | state + stratum^year",
        {"weights": "w"},
    ),
    "feiv": (
        lambda: pyfixest.feols("y ~ z | year | x ~ z1 + z2", DATA),
        rep.iv,
        "y ~ z + [x ~ z1 + z2] | year",
        {},
    ),
    "fepois": (
        lambda: pyfixest.fepois("count ~ x + z | year", DATA),
        rep.glm,
        "count ~ x + z | year",
        {"family": "poisson"},
    ),
    "panel": (
        lambda: PanelOLS.from_formula(
            "y ~ 1 + x + z + EntityEffects + TimeEffects", INDEXED, weights=INDEXED.w
        ).fit(),
        rep.ols,
        "y ~ x + z | person + year",
        {"weights": "w"},
    ),
    "other effects": (
        lambda: PanelOLS(INDEXED.y, INDEXED[["x"]], other_effects=INDEXED.industry).fit(),
        rep.ols,
        "y ~ x | industry",
        {},
    ),
    "pooled": (
        lambda: PooledOLS.from_formula("y ~ 1 + x + z", INDEXED).fit(),
        rep.ols,
        "y ~ x + z",
        {},
    ),
    "2sls": (
        lambda: IV2SLS.from_formula("y ~ 1 + z + [x ~ z1 + z2]", DATA, weights=DATA.w).fit(),
        rep.iv,
        "y ~ z + [x ~ z1 + z2]",
        {"weights": "w"},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_converted_fit_equals_our_own(name):
    theirs, estimator, formula, options = CASES[name]
    carries_data = name in ("ols", "duplicated index", "feols")
    converted = rep.from_model(theirs(), cluster="state", data=None if carries_data else DATA)
    own = estimator(formula, DATA, cluster="state", **options)
    assert converted.nobs == own.nobs
    for vcov in ("CR1", "CR3"):
        first, second = (rep.wald_test(fit, "x", vcov=vcov) for fit in (converted, own))
        assert (first.estimate, first.pvalue) == pytest.approx((second.estimate, second.pvalue))


@pytest.mark.parametrize(
    ("theirs", "reason"),
    [
        (lambda: smf.rlm("y ~ x", DATA).fit(), "RLM"),
        (lambda: smf.ols("y ~ x", DATA).fit_regularized(alpha=0.1), "penalized"),
        (lambda: smf.ols("y ~ x + I(2 * x)", DATA).fit(), "collinear"),
        (lambda: smf.poisson("count ~ x", DATA, exposure=DATA.w).fit(disp=0), "offset"),
        (
            lambda: smf.glm("count ~ x", DATA, family=POISSON, freq_weights=DATA.year).fit(),
            "frequency",
        ),
        (lambda: pyfixest.feols("y ~ i(year, x)", DATA), r"i\(\)"),
        (lambda: pyfixest.feols("y ~ x", DATA, lean=True), "without its data"),
        (lambda: RandomEffects.from_formula("y ~ 1 + x", INDEXED).fit(), "RandomEffects"),
        (lambda: IVLIML.from_formula("y ~ 1 + [x ~ z1 + z2]", DATA).fit(), "IVLIML"),
    ],
)
def test_other_models_are_refused_with_the_reason(theirs, reason):
    with pytest.raises(rep.NotApplicableError, match=reason):
        rep.from_model(theirs(), cluster="state", data=DATA)


def test_data_in_another_order_is_caught():
    result = smf.ols("y ~ x", PANEL).fit()
    with pytest.raises(rep.InputError, match="row by row"):
        rep.from_model(result, cluster="state", data=DATA.reset_index(drop=True))
    with pytest.raises(rep.InputError, match="fitted result"):
        rep.from_model(np.ones(3), cluster="state")
