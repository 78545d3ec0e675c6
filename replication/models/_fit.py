"""The fitted model that every test takes."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from replication._errors import (
    InputError,
    NotApplicableError,
    check_choice,
    check_fraction,
    listing,
)
from replication._types import Array
from replication.models._design import Cluster, Design, cluster_factors
from replication.models._estimate import Estimate, Model
from replication.models._factor import Factor
from replication.models._hypothesis import Hypothesis, parse_hypothesis
from replication.models._sandwich import counted_parameters, rounding_floor, sandwich


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """An immutable fitted model, made by `ols` and the other estimators."""

    _design: Design
    _estimate: Estimate
    _model: Model

    @property
    def params(self) -> pd.Series:
        """The coefficients, by name."""
        estimate = self._estimate
        return pd.Series(estimate.coefficients, estimate.names, name="estimate", copy=True)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._design.nobs

    @property
    def n_missing(self) -> int:
        """The number of rows left out for a missing value."""
        return self._design.n_missing

    @property
    def n_clusters(self) -> int | None:
        """The number of clusters; in multiway clustering, the smallest of them."""
        return min((cluster.size for cluster in self._design.clusters), default=None)

    @property
    def effect_levels(self) -> dict[str, int]:
        """The number of levels of each absorbed effect."""
        return {effect.name: effect.size for effect in self._design.effects}

    @property
    def formula(self) -> str:
        return self._design.formula

    @property
    def estimator(self) -> str:
        return self._model.name

    @property
    def dropped(self) -> tuple[str, ...]:
        """The columns dropped as collinear."""
        return tuple(name for name in self._estimate.aliases if name in self._design.regressors)

    @property
    def details(self) -> Mapping[str, Any]:
        """Figures particular to the estimator, such as the within-cluster correlation `rho`."""
        return deepcopy(dict(self._estimate.details))

    @property
    def notes(self) -> tuple[str, ...]:
        """Rows left out, columns dropped, and the estimator's warnings."""
        notes = [*self._design.notes, *self._estimate.notes]
        if self.dropped:
            notes.append(f"Dropped as collinear: {listing(self.dropped)}.")
        if self._estimate.effects and not self._estimate.effects.rank_is_exact:
            notes.append("K is an upper bound: three or more large effects may overlap further.")
        return tuple(notes)

    def with_cluster(self, cluster: Cluster) -> "Fit":
        """The same estimates on the same rows, clustered another way."""
        if self._model.couples_rows:
            raise NotApplicableError(f"The clusters are part of a fit by {self.estimator}: refit.")
        clusters = cluster_factors(self._design.sample, cluster)
        return replace(self, _design=replace(self._design, clusters=clusters))

    def size_weighted(self) -> "Fit":
        """Refit with every cluster given the same total weight.

        Bester, Conley and Hansen's t test then holds for clusters of unequal size.
        """
        cluster = self._one_way("Weighting by size")
        if self._model.couples_rows:
            raise NotApplicableError(f"A fit by {self.estimator} cannot be weighted by size.")
        weights = self._design.root_weights**2
        weights = weights / cluster.sums(weights)[cluster.codes]
        notes = (*self._design.notes, "Every cluster has the same total weight.")
        design = replace(self._design, weights=weights / weights.mean(), notes=notes)
        return fit_model(self._model, design, "drop")

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each coefficient with its CR1 standard error (HC1 without clusters) and t test.

        A variance that is zero by construction shows as NaN; `wald_test` says why.
        """
        check_fraction("level", level)
        estimate, clusters = self._estimate, self._design.clusters
        influence = estimate.basis @ estimate.loadings.T
        rows = (Factor.of("row", np.arange(self.nobs)),)
        total, one_way = sandwich(influence, estimate.residuals, clusters or rows)
        variance = np.where(total.diagonal() > 0, total.diagonal(), one_way.diagonal())
        usable = (variance > rounding_floor(influence, estimate.residuals)) & ~np.bool(
            estimate.exact_fit
        )
        error = np.sqrt(np.where(usable, variance, np.nan) * self._residual_factor())
        unclustered = self.nobs - estimate.rank if self._model.least_squares else np.inf
        df = self.n_clusters - 1 if self.n_clusters else unclustered
        statistic = estimate.coefficients / error
        margin = special.stdtrit(df, (1 + level) / 2) * error
        return self.params.to_frame().assign(
            std_error=error,
            statistic=statistic,
            pvalue=2 * special.stdtr(df, -np.abs(statistic)),
            conf_low=estimate.coefficients - margin,
            conf_high=estimate.coefficients + margin,
        )

    def __repr__(self) -> str:
        clusters = [
            f"{cluster.size:,} {cluster.name} clusters" for cluster in self._design.clusters
        ]
        heading = f"{self.formula}, by {self.estimator}"
        facts = ", ".join([f"{self.nobs:,} rows", *clusters])
        return "\n".join([heading, facts, self.params.to_string(max_rows=20), *self.notes])

    # The rest is for the package's own tests of hypotheses.

    def _hypothesis(self, text: str) -> Hypothesis:
        reasons = {}
        for name in self.dropped:
            partners = np.array(self._estimate.names)[self._estimate.aliases[name] != 0].tolist()
            partners += [f"the {effect.name} effects" for effect in self._design.effects]
            reasons[name] = (
                f"it is collinear with {listing(partners)}" if partners else "it is always zero"
            )
        # A two-level category has one coefficient, so `law` can stand for `law[T.yes]`.
        sole = {term: names[0] for term, names in self._design.terms.items() if len(names) == 1}
        sole = {term: name for term, name in sole.items() if name.startswith(f"{term}[")}
        return parse_hypothesis(text, self._estimate.names, reasons, sole)

    def _contrast(self, hypothesis: Hypothesis) -> Array:
        """(q, m): the tested combinations in the coordinates of the basis."""
        return hypothesis.matrix @ self._estimate.loadings

    def _influence(self, hypothesis: Hypothesis) -> Array:
        """(n, q): the weight of each row's residual in each tested combination."""
        return self._estimate.basis @ self._contrast(hypothesis).T

    def _tested(self, hypothesis: Hypothesis) -> Array:
        return hypothesis.matrix @ self._estimate.coefficients

    def _clusters(self, method: str) -> tuple[Factor, ...]:
        if not self._design.clusters:
            raise NotApplicableError(f"{method} needs clusters: fit with cluster='column'.")
        return self._design.clusters

    def _one_way(self, method: str) -> Factor:
        first, *others = self._clusters(method)
        if others:
            raise NotApplicableError(
                f"{method} needs one-way clustering. Use fit.with_cluster({first.name!r}), "
                "or wald_test with CR1, which handles several ways."
            )
        return first

    def _require_least_squares(self, method: str, instead: str) -> None:
        if not self._model.ordinary:
            raise NotApplicableError(
                f"{method} needs a fit by ols, and this one is by {self.estimator}. {instead}"
            )

    def _require_row_scores(self, method: str) -> None:
        if self._model.couples_rows:
            raise NotApplicableError(
                f"{method} needs a score for each row, and a fit by {self.estimator} has them "
                "only for whole clusters. Use wald_test with CR1."
            )

    def _require_residuals(self) -> None:
        if self._estimate.exact_fit:
            raise NotApplicableError(
                "The model fits the outcome exactly, so no error is left to infer from. "
                "Check that the outcome is not built from the regressors or effects."
            )

    def _refit(self, design: Design, hypothesis: Hypothesis) -> "tuple[Fit, Hypothesis] | None":
        """This model on other rows, with the hypothesis restated; None if it is unidentified."""
        try:
            design = self._model.trim(design)
            estimate = self._model.estimate(design)
        except InputError:  # separation, say: on these rows the estimate does not exist
            return None
        matrix = estimate.restate(hypothesis)
        if matrix is None:
            return None
        restated = replace(hypothesis, names=estimate.names, matrix=matrix)
        return Fit(design, estimate, self._model), restated

    @cached_property
    def _counted_parameters(self) -> int:
        return counted_parameters(self._design, self._estimate)

    def _residual_factor(self, count_nested: bool = False) -> float:
        """(N-1)/(N-K) for least squares, one otherwise."""
        if not self._model.least_squares:
            return 1.0
        parameters = self._estimate.rank if count_nested else self._counted_parameters
        return (self.nobs - 1) / max(self.nobs - parameters, 1)


def fit_model(model: Model, design: Design, absorbed: str = "raise") -> Fit:
    check_choice("absorbed", absorbed, ("raise", "drop"))
    design = model.trim(design)
    estimate = model.estimate(design)
    vanished = {name for name, alias in estimate.aliases.items() if not alias.any()}
    for term, columns in design.terms.items():
        if design.effects and absorbed == "raise" and columns and vanished.issuperset(columns):
            raise InputError(
                f"{term!r} is absorbed by the effects "
                f"{listing(effect.name for effect in design.effects)}: it does not vary once they "
                "are taken out. Remove it or the effect, or pass absorbed='drop'."
            )
    if not estimate.names:
        raise InputError(f"No regressor of {design.formula!r} varies in the rows used.")
    if design.nobs <= estimate.rank:
        raise InputError(
            f"{design.nobs:,} rows cannot estimate {estimate.rank:,} parameters and leave a "
            "residual. Use fewer regressors or effects."
        )
    return Fit(design, estimate, model)


def check_fit(fit: object) -> None:
    if not isinstance(fit, Fit):
        raise InputError(
            f"Expected a Fit, as ols returns; got {type(fit).__name__}. "
            "Convert another package's result with from_model."
        )
