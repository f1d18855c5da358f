"""What a reader is told, and what it gives back."""

import dataclasses

import numpy as np

from csi_jax.survey.lazy import Csi


@dataclasses.dataclass(frozen=True)
class Hints:
    """What the user, a model or a separate positions file says about the data."""

    csi_key: str | None = None
    position_key: str | None = None
    axes: str | None = None
    shape: tuple[int, int] | None = None  # a model's antennas and subcarriers
    samples: int | None = None
    labelled: bool = True  # False if the file's own positions are not needed


@dataclasses.dataclass(frozen=True)
class Positions:
    """Positions [n, 2 or 3]: metres, or (longitude, latitude[, height])."""

    values: np.ndarray
    key: str
    degrees: bool = False
    group: np.ndarray | None = None
    time: np.ndarray | None = None
    track: np.ndarray | None = None


@dataclasses.dataclass(frozen=True)
class Part:
    """The content of one file, or of one folder that is a data set."""

    format: str
    csi: Csi
    layout: str  # the keys and axes as understood, for `inspect`
    positions: Positions | None = None
    group: np.ndarray | None = None
    time: np.ndarray | None = None
    track: np.ndarray | None = None
    station: np.ndarray | None = None
    subcarrier_order: str | None = None
    no_positions: str = "it has no positions: give them with --positions=FILE"
