import numpy as np
import pytest
from support import PANEL, R, formula

import replication as rep

approx = pytest.approx


@pytest.mark.parametrize("case", R["linear"], ids=lambda c: f"{c['effects']}-{c['weighted']}")
def test_linear_covariances_equal_the_dummy_regression_in_r(case):
    effects = case["effects"].split(" + ") if case["effects"] else []
    fit = rep.ols(
        formula(effects), PANEL, cluster="state", weights="w" if case["weighted"] else None
    )
    assert fit.params["x"] == approx(case["estimate"], rel=1e-10)
    for name in ("iid", "HC1", "CR0", "BCH", "CR1", "CR2", "CR3"):
        result = rep.wald_test(fit, "x", vcov=name, count_nested=True)
        assert result.std_error == approx(case[name], rel=1e-8), name
    cr2 = rep.wald_test(fit, "x", vcov="CR2")
    assert (cr2.df, cr2.pvalue) == approx((case["df"], case["p"]), rel=1e-8)
    htz = rep.wald_test(fit, "x = 0, z = 0", vcov="CR2")
    assert [htz.statistic, htz.df[1], htz.pvalue] == approx(case["htz"], rel=1e-8)
    ways = {"two_way": ["state", "industry"], "three_way": ["state", "industry", "year"]}
    for name, clusters in ways.items():
        result = rep.wald_test(fit.with_cluster(clusters), "x", count_nested=True)
        assert result.std_error == approx(case[name], rel=1e-8)


def error(fit, vcov):
    return rep.wald_test(fit, "x", vcov=vcov).std_error


def test_cr3_is_clubsandwich_with_the_jackknife_factor():
    fit = rep.ols("y ~ x + z", PANEL, cluster="state")
    assert error(fit, "CR3") == approx(R["club_cr3"], rel=1e-8)


def test_serial_covariances():
    fit = rep.ols(
        "y ~ x + z", PANEL.assign(row=np.arange(len(PANEL))).sample(frac=1, random_state=0)
    )
    assert error(fit, rep.DriscollKraay("year", 2)) == approx(R["driscoll_kraay"], rel=1e-8)
    assert error(fit, rep.NeweyWest("row", 4)) == approx(R["newey_west"], rel=1e-8)


def test_survey_design_with_repeated_unit_labels():
    data = PANEL.assign(population=10 + 5 * PANEL.stratum, unit=PANEL.state % 4)
    fit = rep.ols("y ~ x + z", data, cluster="unit", weights="w")
    assert error(fit, rep.Survey("stratum")) == approx(R["survey"]["error"], rel=1e-8)
    finite = rep.wald_test(fit, "x", vcov=rep.Survey("stratum", population="population"))
    assert (finite.std_error, finite.df) == approx((R["survey_finite"]["error"], 9), rel=1e-8)
