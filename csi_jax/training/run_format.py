"""What a work directory's format decides about its run. `legacy.runs` has the earlier ones."""

from pathlib import Path
from typing import Any

import numpy as np

from csi_jax.methods import kind_of
from csi_jax.methods.base import Method
from csi_jax.recipes import Recipe
from csi_jax.survey import sites, spots
from csi_jax.survey.fingerprint import Fingerprint
from csi_jax.survey.provenance import Edition
from csi_jax.survey.survey import Survey, is_withheld
from csi_jax.training import holdout
from csi_jax.training.holdout import Holdout


class RunFormat:
    """That of a new run. One that has results keeps the format that it began in."""

    number = 5
    edition = Edition.CURRENT  # by which its files are read
    repairs = True  # what the audit is sure of
    merges_jitter = True
    stops_early = True
    charts = True  # the walks, where samples have no label
    drops_impossible = True  # labels

    def method(self, recipe: Recipe, survey: Survey) -> Method:
        """The recipe's method for this survey."""
        return kind_of(recipe).for_survey(recipe, survey)

    def dimensions(self, folder: Path) -> int | None:
        """What automatic ones mean in this folder; None for those that the survey spans."""
        return None

    def upright(self, position: np.ndarray) -> np.ndarray:
        """Positions [n, d] as splits take them, which go by the first two axes."""
        return sites.floor_first(position)

    def without_jitter(self, position: np.ndarray, survey: Survey) -> np.ndarray:
        """The labels [n, d] to train on."""
        return spots.without_jitter(position, survey.csi)

    def holdout(self, survey: Survey, position: np.ndarray, method: Method, seed: int) -> Holdout:
        """The samples that select and calibrate."""
        fraction = method.recipe.calibration_fraction
        return holdout.choose(survey, position, fraction, seed, method.MOST_CROSS_VALIDATED)

    def withheld(self, survey: Survey) -> np.ndarray:
        """A mask of the samples that may not be learnt from without a label."""
        return is_withheld(survey)

    def digest(self, data: Fingerprint) -> str:
        """What `config.json` records of a survey."""
        return data.value

    def completed(self, config: dict[str, Any]) -> dict[str, Any]:
        """One level of a stored configuration, with the settings that it leaves unsaid."""
        return config
