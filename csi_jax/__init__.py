"""Positioning from radio channel state information, by supervised contrastive learning.

Names load on first use, so that `csi-jax --help` and `csi_jax.losses` import only what they need.
"""

import importlib
from typing import TYPE_CHECKING, Any

from csi_jax import recipes
from csi_jax.errors import InputError, TrainingStopped

if TYPE_CHECKING:
    from csi_jax.auditing.audit import Audit, audit
    from csi_jax.evaluation.results import Results
    from csi_jax.evaluation.runs import compare, evaluate
    from csi_jax.evaluation.stressing import StressResults, stress
    from csi_jax.formats.load import load_survey
    from csi_jax.formats.simulators import from_deepmimo, from_sionna
    from csi_jax.positioner import Estimate, Positioner
    from csi_jax.positioner.charts import chart
    from csi_jax.positioner.fit import fit
    from csi_jax.streaming.fixes import Fix, live
    from csi_jax.survey.survey import Survey
    from csi_jax.tracking.tracker import Tracker

__version__ = "0.1.0"
__all__ = [
    "Audit",
    "Estimate",
    "Fix",
    "InputError",
    "Positioner",
    "Results",
    "StressResults",
    "Survey",
    "Tracker",
    "TrainingStopped",
    "audit",
    "chart",
    "compare",
    "evaluate",
    "fit",
    "from_deepmimo",
    "from_sionna",
    "live",
    "load_survey",
    "recipes",
    "stress",
]

_HOMES = {
    "Audit": "auditing.audit",
    "Estimate": "model.estimate",
    "Fix": "streaming.fixes",
    "Positioner": "positioner.positioner",
    "Results": "evaluation.results",
    "StressResults": "evaluation.stressing",
    "Survey": "survey.survey",
    "Tracker": "tracking.tracker",
    "audit": "auditing.audit",
    "chart": "positioner.charts",
    "compare": "evaluation.runs",
    "evaluate": "evaluation.runs",
    "fit": "positioner.fit",
    "from_deepmimo": "formats.simulators",
    "from_sionna": "formats.simulators",
    "live": "streaming.fixes",
    "load_survey": "formats.load",
    "stress": "evaluation.stressing",
}
_MODULES = (
    "baselines",
    "encoders",
    "features",
    "functional",
    "losses",
    "metrics",
    "neighbours",
    "sampling",
)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"csi_jax.{_HOMES[name]}"), name)
    if name in _MODULES or name == "sklearn":  # which `dir` leaves out, as it needs an extra
        return importlib.import_module(f"csi_jax.{name}")
    raise AttributeError(f"module 'csi_jax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_MODULES])
