"""Synthetic data and slow, literal formulas that several test modules share."""

import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[1]
R = json.loads((ROOT / "tests/reference/reference.json").read_text())
PANEL = pd.read_csv(ROOT / "tests/reference/panel.csv")


def panel(units=8, periods=20, rows=1, seed=0):
    rng = np.random.default_rng(seed)
    unit, period, _ = np.indices((units, periods, rows)).reshape(3, -1)
    n = len(unit)
    x = rng.normal(size=n) + rng.normal(size=units)[unit] * (1 + period / periods)
    z = rng.normal(size=n) + 0.4 * x
    error = rng.normal(size=n) * (1 + unit / units) + rng.normal(size=units)[unit]
    y = 0.1 * x + 0.3 * z + error + rng.normal(size=periods)[period]
    return pd.DataFrame(
        {"unit": unit, "period": period, "x": x, "z": z, "y": y, "w": rng.uniform(0.3, 3, n)}
    )


def dummies(data, effects):
    blocks = [pd.get_dummies(data[name]).to_numpy(float) for name in effects]
    return np.hstack([np.ones((len(data), 1)), *blocks])


def residual(outcome, columns):
    return outcome - columns @ np.linalg.lstsq(columns, outcome, rcond=1e-10)[0]


def signs(count):
    return np.array(list(itertools.product([1.0, -1.0], repeat=count)))


def formula(effects, left="y ~ x + z"):
    return f"{left} | {' + '.join(effects)}" if effects else left


def cluster_wald(outcome, columns, tested, null, clusterings):
    """The Wald statistic, or t for one restriction, with G/(G-1) and inclusion-exclusion."""
    solver = np.linalg.pinv(columns, rcond=1e-10)
    scores = (tested @ solver).T * (outcome - columns @ (solver @ outcome))[:, None]
    covariance = 0
    for sign, labels in clusterings:
        sums = np.array([scores[labels == label].sum(axis=0) for label in np.unique(labels)])
        covariance = covariance + sign * sums.T @ sums * len(sums) / (len(sums) - 1)
    gap = tested @ solver @ outcome - null
    if len(gap) > 1:
        return gap @ np.linalg.solve(covariance, gap)
    return gap[0] / np.sqrt(max(covariance.item(), 1e-200))


def assert_inverts(result, test_at, level=0.95):
    """Just inside every end of the set the null is accepted, and just outside it is rejected."""
    ends = [end for piece in result.conf_set for end in piece if np.isfinite(end)]
    assert ends
    for end in ends:
        for null in (end - 1e-5, end + 1e-5):
            inside = any(low <= null <= high for low, high in result.conf_set)
            assert (test_at(null).pvalue > 1 - level + 1e-12) == inside
