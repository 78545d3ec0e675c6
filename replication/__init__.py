"""Inference with few, heterogeneous or correlated clusters.

Names load on first use, so that the command line starts without NumPy and pandas.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from replication._errors import InputError as InputError
    from replication._errors import NotApplicableError as NotApplicableError
    from replication.advice._calibrate import Calibration as Calibration
    from replication.advice._calibrate import calibrate as calibrate
    from replication.advice._compare import Comparison as Comparison
    from replication.advice._compare import compare as compare
    from replication.advice._diagnose import Diagnosis as Diagnosis
    from replication.advice._diagnose import diagnose as diagnose
    from replication.advice._effective import LimitWarning as LimitWarning
    from replication.advice._effective import effective_clusters as effective_clusters
    from replication.covariance._blocks import contiguous_groups as contiguous_groups
    from replication.covariance._serial import DriscollKraay as DriscollKraay
    from replication.covariance._serial import NeweyWest as NeweyWest
    from replication.covariance._serial import Thompson as Thompson
    from replication.covariance._spatial import Conley as Conley
    from replication.covariance._survey import Survey as Survey
    from replication.datasets._read import read_table as read_table
    from replication.inference._cai import cai as cai
    from replication.inference._conley_taber import conley_taber as conley_taber
    from replication.inference._group_tests import clustering_level_test as clustering_level_test
    from replication.inference._group_tests import group_t_test as group_t_test
    from replication.inference._group_tests import randomization_test as randomization_test
    from replication.inference._groups import GroupEstimates as GroupEstimates
    from replication.inference._groups import by_cluster as by_cluster
    from replication.inference._groups import did_by_cluster as did_by_cluster
    from replication.inference._instrument_tests import anderson_rubin as anderson_rubin
    from replication.inference._instrument_tests import first_stage as first_stage
    from replication.inference._instrument_tests import (
        overidentification_test as overidentification_test,
    )
    from replication.inference._pairs import pairs_bootstrap as pairs_bootstrap
    from replication.inference._perturbed_scores import perturbed_scores as perturbed_scores
    from replication.inference._result import Result as Result
    from replication.inference._score_variance import score_variance_test as score_variance_test
    from replication.inference._two_step import donald_lang as donald_lang
    from replication.inference._two_step import minimum_distance as minimum_distance
    from replication.inference._wald import wald_test as wald_test
    from replication.inference._wild import wild_bootstrap as wild_bootstrap
    from replication.models._adapters import from_model as from_model
    from replication.models._extremum import from_scores as from_scores
    from replication.models._fit import Fit as Fit
    from replication.models._gls import fgls as fgls
    from replication.models._instruments import gmm as gmm
    from replication.models._instruments import iv as iv
    from replication.models._least_squares import ols as ols
    from replication.models._likelihood import glm as glm
    from replication.models._multilevel import gee as gee
    from replication.models._multilevel import mixed as mixed
    from replication.models._quantile import quantile as quantile
    from replication.models._random_effects import random_effects as random_effects

__version__ = "0.1.0"

_NAMES = {
    "_errors": ("InputError", "NotApplicableError"),
    "advice._calibrate": ("Calibration", "calibrate"),
    "advice._compare": ("Comparison", "compare"),
    "advice._diagnose": ("Diagnosis", "diagnose"),
    "advice._effective": ("LimitWarning", "effective_clusters"),
    "covariance._blocks": ("contiguous_groups",),
    "covariance._serial": ("DriscollKraay", "NeweyWest", "Thompson"),
    "covariance._spatial": ("Conley",),
    "covariance._survey": ("Survey",),
    "datasets._read": ("read_table",),
    "inference._cai": ("cai",),
    "inference._conley_taber": ("conley_taber",),
    "inference._group_tests": ("clustering_level_test", "group_t_test", "randomization_test"),
    "inference._groups": ("GroupEstimates", "by_cluster", "did_by_cluster"),
    "inference._instrument_tests": ("anderson_rubin", "first_stage", "overidentification_test"),
    "inference._pairs": ("pairs_bootstrap",),
    "inference._perturbed_scores": ("perturbed_scores",),
    "inference._result": ("Result",),
    "inference._score_variance": ("score_variance_test",),
    "inference._two_step": ("donald_lang", "minimum_distance"),
    "inference._wald": ("wald_test",),
    "inference._wild": ("wild_bootstrap",),
    "models._adapters": ("from_model",),
    "models._extremum": ("from_scores",),
    "models._fit": ("Fit",),
    "models._gls": ("fgls",),
    "models._instruments": ("gmm", "iv"),
    "models._least_squares": ("ols",),
    "models._likelihood": ("glm",),
    "models._multilevel": ("gee", "mixed"),
    "models._quantile": ("quantile",),
    "models._random_effects": ("random_effects",),
}
_MODULES = {name: module for module, names in _NAMES.items() for name in names}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'replication' has no attribute {name!r}")
    globals()[name] = getattr(_import_module(f"replication.{_MODULES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
