"""`make bench`: our calls beside their peers', then our growth. Pass `peers` or `growth` for one.

Each measurement has a fresh process, which first warms up on a small table so that no one pays
for imports or compilation. Peak memory comes from /proc, so this needs Linux.
"""

import multiprocessing
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import workloads as w

TWO, LABOUR = "cluster + period", "worker + firm"
MILLION = 1_000_000


def _megabytes(field):
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3


def _measure_here(call, make, rows, effects):
    warnings.simplefilter("ignore")
    call(make(5_000) if effects != LABOUR else w.table(5_000, workers=500), effects)
    data = make(rows)
    Path("/proc/self/clear_refs").write_text("5")
    before, seconds = _megabytes("VmRSS"), []
    while len(seconds) < 5 and sum(seconds) < 10:
        start = time.perf_counter()
        answer = call(data, effects)
        seconds.append(time.perf_counter() - start)
    extra = _megabytes("VmHWM") - before
    return answer, statistics.median(seconds), extra, data.memory_usage().sum() / 1e6


def measure(call, make, rows, effects):
    """The answer, the median seconds, the peak megabytes beyond the data, and the data's."""
    if call is None:
        with tempfile.NamedTemporaryFile(suffix=".csv") as file:
            make(rows).to_csv(file.name, index=False)
            script = Path(__file__).with_name("club_sandwich.R")
            *answer, seconds, extra = map(
                float, subprocess.check_output(["Rscript", script, file.name]).split()
            )
        return dict(zip(("estimate", "error", "df"), answer, strict=True)), seconds, extra, 0
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_measure_here, (call, make, rows, effects))


def assert_agreement(ours, theirs):
    for name, value in theirs.items():
        if name == "pvalue":  # different draws: 3.5 standard errors of the difference
            np.testing.assert_allclose(
                ours[name], value, atol=3.5 * np.sqrt(2 * value * (1 - value) / 9999)
            )
        elif name == "interval":
            np.testing.assert_allclose(ours[name], value, atol=0.025 * np.ptp(value))
        else:
            np.testing.assert_allclose(ours[name], value, rtol=1e-5)


def wald(function, vcov):
    return partial(function, vcov=vcov)


def peers():
    cr1, cr2, cr3 = (wald(w.ours_wald, name) for name in ("CR1", "CR2", "CR3"))
    labour = partial(w.table, workers=100_000)
    cases = [
        (
            "CR1, two effects",
            cr1,
            w.table,
            MILLION,
            TWO,
            "pyfixest",
            wald(w.pyfixest_wald, "CR1"),
            2,
        ),
        (
            "CR3, two effects",
            cr3,
            w.table,
            100_000,
            TWO,
            "pyfixest",
            wald(w.pyfixest_wald, "CR3"),
            30,
        ),
        ("CR2 with df", cr2, w.table, 20_000, "", "clubSandwich", None, 300),
        ("CR2 with df", cr2, w.table, 20_000, "", "diff-diff", w.diff_diff_cr2, 2),
        (
            "Wild bootstrap",
            w.ours_wild,
            w.table,
            MILLION,
            "",
            "wildboottest, p only",
            w.pyfixest_wild,
            4,
        ),
        (
            "Wild interval, two effects",
            w.ours_wild,
            w.table,
            100_000,
            TWO,
            "diff-diff",
            w.diff_diff_wild,
            10,
        ),
        (
            "CR1, workers and firms",
            cr1,
            labour,
            MILLION,
            LABOUR,
            "pyfixest",
            wald(w.pyfixest_wald, "CR1"),
            1,
        ),
        (
            "CAI with its set",
            w.ours_cai,
            w.panel,
            49 * 384,
            TWO,
            "literal steps",
            w.literal_cai,
            50,
        ),
        (
            "CAI with its set",
            w.ours_cai,
            w.panel,
            49 * 384,
            TWO,
            "literal, nearest piece only",
            partial(w.literal_cai, whole=False),
            50,
        ),
    ]
    print(
        "| Work | Rows | Ours, s | MB | Peer | Peer, s | MB | Ratio | Goal |\n" + "|---" * 9 + "|"
    )
    for name, call, make, rows, effects, peer, theirs, goal in cases:
        if theirs is None and not shutil.which("Rscript"):
            print(f"| {name} | {rows:,} | | | {peer}: R is not installed | | | | {goal}× |")
            continue
        ours, other = (measure(function, make, rows, effects) for function in (call, theirs))
        assert_agreement(ours[0], other[0])
        print(
            f"| {name} | {rows:,} | {ours[1]:.3f} | {ours[2]:.0f} | {peer} | {other[1]:.3f} | "
            f"{other[2]:.0f} | {other[1] / ours[1]:.1f}× | {goal}× |",
            flush=True,
        )


def growth():
    calls = {name: wald(w.ours_wald, name) for name in ("CR1", "CR2", "CR3")} | {
        "Wild": w.ours_wild
    }
    cases = [
        (name, call, rows, clusters, "9,999" * (name == "Wild"))
        for name, call in calls.items()
        for rows, clusters in (
            (100_000, 50),
            (MILLION, 50),
            (10 * MILLION, 50),
            (MILLION, 500),
            (MILLION, 5_000),
        )
    ]
    cases += [
        ("Wild", partial(w.ours_wild, draws=n), 100_000, 50, f"{n:,}") for n in (99_999, 999_999)
    ]
    print("| Fit and | Rows | Clusters | Draws | Seconds | Data, MB | Peak beyond, MB |")
    print("|---" * 7 + "|")
    for name, call, rows, clusters, draws in cases:
        _, seconds, extra, size = measure(call, partial(w.table, clusters=clusters), rows, TWO)
        print(
            f"| {name} | {rows:,} | {clusters:,} | {draws} | {seconds:.2f} | "
            f"{size:.0f} | {extra:.0f} |",
            flush=True,
        )
    seconds = []
    for _ in range(9):
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "replication", "--help"], check=True, capture_output=True
        )
        seconds.append(time.perf_counter() - start)
    print(f"\n`replication --help`: {statistics.median(seconds):.2f} s")


if __name__ == "__main__":
    from importlib.metadata import version

    packages = ", ".join(
        f"{p} {version(p)}" for p in ("numpy", "pyfixest", "wildboottest", "diff-diff")
    )
    print(f"{os.cpu_count()} cores, Python {sys.version.split()[0]}, {packages}")
    for part in sys.argv[1:] or ["peers", "growth"]:
        print()
        {"peers": peers, "growth": growth}[part]()
