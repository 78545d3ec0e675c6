"""Seeded size simulations for the methods that no peer package offers."""

import numpy as np
from scipy import signal
from support import panel

import replication as rep

REPLICATIONS = 300


def rejection_rates(pvalues):
    draws = [pvalues(np.random.default_rng(seed)) for seed in range(REPLICATIONS)]
    return np.mean(np.array(draws) <= 0.05, axis=0)


def near_five_percent(rate):
    return abs(rate - 0.05) < 3.5 * np.sqrt(0.05 * 0.95 / REPLICATIONS)


def test_thompson_under_unit_effects_and_persistent_common_shocks():
    base = panel(40, 80)

    def pvalues(rng):
        def column():
            common = np.convolve(rng.normal(size=81), [1, 1], "valid")
            return rng.normal(size=40)[base.unit] + common[base.period] + rng.normal(size=3200)

        fit = rep.ols("y ~ x", base.assign(x=column(), y=column()), cluster="unit")
        return [rep.wald_test(fit, "x", vcov=v).pvalue for v in (rep.Thompson("period", 1), "CR1")]

    thompson, by_unit = rejection_rates(pvalues)
    assert near_five_percent(thompson)
    assert by_unit > 0.2


def test_conley_on_a_spatial_moving_average():
    base = panel(40, 40).assign(lat=lambda d: d.unit / 10, lon=lambda d: d.period / 10)
    conley = rep.Conley(["lat", "lon"], 17, kernel="uniform")  # the eight nearest places

    def pvalues(rng):
        x, y = (
            signal.convolve2d(v, np.ones((2, 2)), "valid") for v in rng.normal(size=(2, 41, 41))
        )
        fit = rep.ols("y ~ x", base.assign(x=x.ravel(), y=y.ravel()))
        return [rep.wald_test(fit, "x", vcov=vcov).pvalue for vcov in (conley, "HC1")]

    spatial, white = rejection_rates(pvalues)
    assert near_five_percent(spatial)
    assert white > 0.12


def test_anderson_rubin_with_weak_instruments():
    base = panel(12, 10)

    def pvalues(rng):
        a, b, u, v = rng.normal(size=(4, 120)) + rng.normal(size=(4, 12))[:, base.unit]
        data = base.assign(a=a, b=b, x=0.02 * a + u + 0.3 * v, y=u)
        fit = rep.iv("y ~ [x ~ a + b]", data, cluster="unit")
        robust = rep.anderson_rubin(fit, "x", reference="bootstrap", draws=199, interval=False)
        return robust.pvalue, rep.wald_test(fit, "x").pvalue

    robust, wald = rejection_rates(pvalues)
    assert near_five_percent(robust)
    assert wald > 0.3


def test_second_order_autoregressive_gls():
    base = panel(40, 12)

    def pvalues(rng):
        x, y = signal.lfilter([1], [1, -0.5, -0.3], rng.normal(size=(2, 40, 42)))[..., 30:]
        data = base.assign(x=x.ravel(), y=y.ravel())
        fit = rep.fgls("y ~ x", data, cluster="unit", errors="ar", lags=2, time="period")
        return [rep.wald_test(fit, "x", vcov=vcov).pvalue for vcov in ("iid", "CR1")]

    assert all(map(near_five_percent, rejection_rates(pvalues)))
