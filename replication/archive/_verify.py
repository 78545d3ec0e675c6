"""A run against the archive, claim by claim."""

import math
from collections import Counter
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

from replication.archive._results import claim_key

# Hundreds of simulated numbers are compared, so the bar is set for all of them together.
_FALSE_ALARM = 0.001


@dataclass
class Verification:
    identical: int = 0
    within_noise: int = 0
    moved: list[str] = field(default_factory=list)
    unchecked: Counter[tuple[str, str]] = field(default_factory=Counter)  # by notebook and reason
    notes: list[str] = field(default_factory=list)

    @property
    def passed(self) -> bool:
        return not self.moved and self.identical + self.within_noise > 0

    def __str__(self) -> str:
        lines = [f"Moved: {line}" for line in self.moved]
        lines += [
            f"Not checked: {n} in {name} ({why})" for (name, why), n in self.unchecked.items()
        ]
        summary = (
            f"{self.identical} identical, {self.within_noise} within Monte Carlo error, "
            f"{len(self.moved)} moved, {self.unchecked.total()} not checked."
        )
        return "\n".join([*lines, *self.notes, summary])


def _noise(ours: dict[str, Any], archived: dict[str, Any]) -> float:
    own, reference = ours.get("mc_error") or 0.0, archived.get("mc_error") or 0.0
    if ours.get("replications") and archived.get("replications"):
        # A short run estimates its own error poorly; the archive's, rescaled, is a floor.
        own = max(own, reference * math.sqrt(archived["replications"] / ours["replications"]))
    return math.hypot(own, reference)


def verify(results: dict[str, Any], archive: dict[str, Any]) -> Verification:
    run, reference, outcome = results["run"], archive["run"], Verification()
    ours = {claim_key(claim): claim for claim in results["claims"]}
    ran = set(run.get("notebooks") or (key[0] for key in ours))
    failed, other_scale = run.get("failed", {}), run.get("scale") != reference.get("scale")
    outcome.moved += [f"{name} failed: {error}" for name, error in failed.items()]
    bar = NormalDist().inv_cdf(1 - _FALSE_ALARM / 2 / max(len(ours), 1))
    for archived in archive["claims"]:
        key = claim_key(archived)
        claim, name, label = ours.pop(key, None), key[0], " | ".join(key)
        if name in failed or name not in ran:
            outcome.unchecked[name, "not run"] += 1
        elif claim is None:
            outcome.moved.append(f"{label}: missing from this run")
        elif archived["computed"] is None:
            outcome.unchecked[name, "the archive lacks the data"] += 1
        elif claim["computed"] is None:
            outcome.unchecked[name, "this run lacks the data"] += 1
        elif claim["data"] != archived["data"]:
            reason = f"from the {claim['data']}, not the {archived['data']} data"
            outcome.unchecked[name, reason] += 1
        elif other_scale and not archived.get("across_scales", True):
            outcome.unchecked[name, "comparable only at the archive's scale"] += 1
        else:
            gap = abs(claim["computed"] - archived["computed"])
            if gap <= 1e-6 * abs(archived["computed"]) + 1e-12:
                if claim["verdict"] == archived["verdict"] or _noise(claim, archived):
                    outcome.identical += 1
                else:
                    outcome.moved.append(f"{label}: {archived['verdict']} -> {claim['verdict']}")
            elif gap <= bar * _noise(claim, archived):
                outcome.within_noise += 1
            else:
                outcome.moved.append(
                    f"{label}: {archived['computed']:.6g} -> {claim['computed']:.6g}"
                )
    outcome.unchecked.update((key[0], "not in the archive") for key in ours)
    for name, digest in run.get("data_sha256", {}).items():
        if reference.get("data_sha256", {}).get(name, digest) != digest:
            outcome.notes.append(f"The file for {name} is not the one the archive used.")
    if run.get("parameters"):
        outcome.notes.append(f"This run set parameters: {run['parameters']}.")
    return outcome
