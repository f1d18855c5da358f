"""A reader's options and its result."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from csi_jax.formats import keys
from csi_jax.survey.lazy import Csi
from csi_jax.survey.provenance import Edition, Reading


@dataclasses.dataclass(frozen=True)
class Hints:
    """What the user, a model or a separate positions file says about the data."""

    csi_key: str | None = None
    position_key: str | None = None
    axes: str | None = None
    shape: tuple[int, int] | None = None  # a model's antennas and subcarriers
    samples: int | None = None
    labelled: bool = True  # False if the file's own positions are not needed
    values: str | None = None
    sender: str | None = None
    packet_shape: tuple[int, int] | None = None  # antennas and subcarriers, as the user asks
    usual: Reading = Reading()  # noqa: RUF009  (it is frozen); that of a model's survey
    at_one_spot: bool = False  # whether each file's samples share a position
    like: tuple[str, ...] | None = None  # the axes of another file of the same survey
    time_offset: float | None = None  # seconds to add to the positions' times
    wifi_channels: tuple[int, ...] = ()  # those that packets may be on
    receivers: str | None = None  # as `--receivers` gives them
    station_of: Mapping[Path, str] = dataclasses.field(default_factory=dict)  # each file's receiver
    spot_of: Mapping[Path, Hashable] = dataclasses.field(default_factory=dict)  # place and group
    subcarrier_order: str | None = None
    coordinates: str | None = None
    stations: Any = None  # a label for each antenna
    positions: Any = None  # a file of them, or a DataFrame
    position_pattern: str | None = None
    frame: Any = None  # a DataFrame, in place of a file

    @property
    def is_earlier_run(self) -> bool:
        """Whether a run of an earlier edition resumes, whose split needs the labels that it had."""
        return self.shape is None and self.usual.edition < Edition.CURRENT

    @property
    def verbatim(self) -> bool:
        """Whether to read the numbers verbatim, as --values=raw asks and format 1 models need."""
        is_raw = (self.values or self.usual.values).lower() == "raw"
        return is_raw or self.usual.edition == Edition.VERBATIM


@dataclasses.dataclass(frozen=True, kw_only=True)
class Described:
    """When and whose each row is, of CSI or of positions."""

    time: np.ndarray | None = None
    is_time_bare: bool = False  # whether nothing gave the unit of `time`
    labels: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)  # `fields.LABELS`
    inputs: tuple[Path, ...] = ()  # the files that were read for them, beside the data's own

    @property
    def group(self) -> np.ndarray | None:
        return self.labels.get("group")

    @functools.cached_property
    def track(self) -> np.ndarray | None:
        return keys.track_of(self.labels)

    @property
    def series(self) -> np.ndarray | None:
        """Labels of the rows that follow one another in time."""
        return self.group if self.track is None else self.track


@dataclasses.dataclass(frozen=True)
class Positions(Described):
    """Positions [n, 2 to 4]: metres, or longitude and latitude; then the height and the floor."""

    values: np.ndarray
    key: str
    degrees: bool = False

    def at(self, rows: np.ndarray) -> "Positions":
        """These rows, with NaN and empty labels for the row −1."""
        is_known = rows >= 0
        return dataclasses.replace(
            self,
            values=np.where(is_known[:, None], self.values[rows], np.nan),
            time=None if self.time is None else np.where(is_known, self.time[rows], np.nan),
            labels={
                name: own[rows] if is_known.all() else np.where(is_known, own[rows].astype(str), "")
                for name, own in self.labels.items()
            },
        )


@dataclasses.dataclass(frozen=True)
class Part(Described):
    """The content of one file, or of one folder that is a data set."""

    format: str
    csi: Csi
    layout: str  # the keys and axes as understood, for `inspect`
    positions: Positions | None = None
    number: np.ndarray | None = None  # each packet's sequence number
    station: np.ndarray | None = None
    subcarrier_order: str | None = None
    axes: tuple[str, ...] | None = None  # of an array whose format does not fix them
    is_one_spot: bool = False  # whether the file gives one position for all its samples
    values: str = ""  # the words of `--values` that applied
    senders: tuple[str, ...] = ()  # those whose packets were taken
    receivers: tuple[str, ...] = ()  # as `Reading` has them
    channels: tuple[int, ...] = ()  # likewise
    sender: np.ndarray | None = None  # of each sample, while they are yet to be chosen
    cells: Mapping[str, np.ndarray] | None = None  # text of the columns added to a capture's table
    notes: tuple[str, ...] = ()  # choices that were made for the user
    warnings: tuple[str, ...] = ()  # signs that the file may be misread
    no_positions: str = "it has no positions: give --positions=FILE or --position_pattern"
