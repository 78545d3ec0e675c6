"""Synthetic data, and each contender's whole call from data frame to answer."""

import numpy as np
import pandas as pd

REGRESSORS = [f"x{number}" for number in range(10)]
MODEL = "y ~ " + " + ".join(REGRESSORS)


def table(rows, clusters=50, workers=0):
    rng = np.random.default_rng(0)
    data = {name: rng.normal(size=rows) for name in REGRESSORS}
    cluster = rng.integers(clusters, size=rows)
    data["x0"] += rng.normal(size=clusters)[cluster]
    data["y"] = data["x1"] + rng.normal(size=clusters)[cluster] + rng.normal(size=rows)
    data |= {"cluster": cluster, "period": rng.integers(40, size=rows)}
    if workers:
        # Workers keep one firm for nine rows in ten: low mobility is the hard case.
        worker, firms = rng.integers(workers, size=rows), workers // 20
        home = rng.integers(firms, size=workers)[worker]
        moved = rng.random(rows) < 0.1
        data |= {"worker": worker, "firm": np.where(moved, rng.integers(firms, size=rows), home)}
    return pd.DataFrame(data, copy=False)


def panel(rows, clusters=49):
    unit, period = np.divmod(np.arange(rows // clusters * clusters), rows // clusters)
    return table(len(unit)).assign(cluster=unit, period=period)


def _formula(effects):
    return f"{MODEL} | {effects}" if effects else MODEL


def _fit(data, effects):
    import replication as rep

    return rep, rep.ols(_formula(effects), data, cluster="cluster")


def ours_wald(data, effects, vcov):
    rep, fit = _fit(data, effects)
    test = rep.wald_test(fit, "x0", vcov=vcov)
    return {"estimate": test.estimate, "error": test.std_error, "df": test.df}


def ours_wild(data, effects, draws=9999):
    rep, fit = _fit(data, effects)
    test = rep.wild_bootstrap(fit, "x0", draws=draws)
    return {"estimate": test.estimate, "pvalue": test.pvalue, "interval": test.conf_int}


def ours_cai(data, effects):
    rep, fit = _fit(data, effects)
    test = rep.cai(fit, "x0", time="period")
    nearest = min(test.conf_set, key=lambda ends: abs(np.mean(ends) - test.estimate))
    return {"estimate": test.estimate, "pvalue": test.pvalue, "interval": nearest}


def _feols(data, effects, kind):
    import pyfixest

    return pyfixest.feols(_formula(effects), data, vcov={kind: "cluster"}, fixef_rm="none")


def pyfixest_wald(data, effects, vcov):
    fit = _feols(data, effects, vcov.replace("CR", "CRV"))
    error = fit.se()["x0"]
    if vcov == "CR3":  # pyfixest applies CR1's factor where the jackknife has (G-1)/G
        clusters = data.cluster.nunique()
        error *= np.sqrt((clusters - 1) / clusters / fit._ssc[0])
    return {"estimate": fit.coef()["x0"], "error": error}


def pyfixest_wild(data, effects):
    test = _feols(data, effects, "CRV1").wildboottest(param="x0", reps=9999, seed=1)
    return {"pvalue": test["Pr(>|t|)"]}


def _matrix(data, effects):
    names = effects.split(" + ") if effects else []
    dummies = [pd.get_dummies(data[name], drop_first=True) for name in names]
    return np.column_stack([data[REGRESSORS], np.ones(len(data)), *dummies]).astype(float)


def diff_diff_cr2(data, effects):
    from diff_diff.linalg import LinearRegression

    model = LinearRegression(False, cluster_ids=data.cluster.to_numpy(), vcov_type="hc2_bm")
    test = model.fit(_matrix(data, effects), data.y.to_numpy()).get_inference(0)
    return {"estimate": test.coefficient, "error": test.se, "df": test.df}


def diff_diff_wild(data, effects):
    from diff_diff.utils import wild_bootstrap_se

    y, cluster = data.y.to_numpy(), data.cluster.to_numpy()
    test = wild_bootstrap_se(_matrix(data, effects), y, y, cluster, 0, n_bootstrap=9999, seed=1)
    return {"pvalue": test.p_value, "interval": (test.ci_lower, test.ci_upper)}


def literal_cai(data, effects, whole=True):
    """Powell's six steps at each null value, stepping out from the estimate and then bisecting.

    With `whole` it does all that ours does: it also looks for other pieces of the set on a grid
    as fine as ours, and finds the p-value in 101 random orders.
    """
    units = data.cluster.nunique()
    cube = data[["y", *REGRESSORS]].to_numpy().reshape(units, -1, 11)
    cube = cube - cube.mean(axis=0)
    y, x, *others = (cube - cube.mean(axis=1, keepdims=True)).reshape(-1, 11).T
    others = np.column_stack(others)
    weights = np.random.default_rng(1).choice([-1.0, 1.0], (9999, units))

    def residual(column):
        return column - others @ np.linalg.lstsq(others, column)[0]

    def statistic(scores):
        return scores.mean(axis=-1) ** 2 / scores.var(axis=-1, ddof=1)

    tested = residual(x)

    def pvalue(null, order=slice(None)):
        series = (tested * residual(y - null * x)).reshape(units, -1)[order].T
        ones = np.ones((len(series), 1))
        later = (np.hstack([ones, series[:, unit + 1 :]]) for unit in range(units))
        adjusted = np.array([np.linalg.lstsq(m, series[:, i])[0][0] for i, m in enumerate(later)])
        return np.mean(statistic(weights * adjusted) >= statistic(adjusted))

    estimate, ends = tested @ y / (tested @ tested), []
    scale = y.std() / np.linalg.norm(tested)
    if whole:
        for null in estimate + 3 * scale * np.tan(np.linspace(-1.56, 1.56, 249)):
            pvalue(null)
        for seed in range(101):
            pvalue(0, np.random.default_rng(seed).permutation(units))
    for step in (-scale, scale):
        inside = estimate
        while pvalue(inside + step) > 0.05:
            inside += step
        for _ in range(20):
            step /= 2
            inside += step * (pvalue(inside + step) > 0.05)
        ends.append(inside)
    return {"estimate": estimate, "pvalue": pvalue(0), "interval": ends}
