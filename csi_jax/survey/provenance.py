"""Where a survey's samples came from."""

import dataclasses
import enum
from pathlib import Path

import numpy as np

EACH, ANY = "each", "any"  # every sender is a device of its own; all are one device


class Edition(enum.IntEnum):
    """The rules by which files become numbers. A model keeps those that it was trained under."""

    VERBATIM = 1  # no conversion of values
    FIRST_CHIPS = 2  # Nexmon's status word is a subcarrier, and the ESP32-C6's HT40 is two fields
    FIRST_LAYOUTS = 3  # no marks for "not heard", no floor as z, and fewer layouts of ESP32 lists
    CURRENT = 4


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reading:
    """How a survey's files were read. A model keeps it, so that later files are read alike."""

    values: str = ""  # as `--values` gave them
    senders: tuple[str, ...] = ()  # the stations if there are several; or EACH, or ANY
    receivers: tuple[str, ...] = ()  # the name of each antenna's, if they had files of their own
    channels: tuple[int, ...] = ()  # Wi-Fi's, by receiver and then sender; 0 where unknown
    edition: Edition = Edition.CURRENT
    z_is_floor: bool = False  # as `Provenance` has it, for the positions of later files
    kind: str | None = None  # a model's, of `survey.value_kind`; None if that is not known

    @property
    def receiver_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.receivers))

    def packet_shape(self, shape: tuple[int, int], receiver: str) -> tuple[int, int]:
        """Of one receiver's packets from one sender, given that of a whole sample."""
        antennas = self.receivers.count(receiver) or shape[0] // max(len(self.receiver_names), 1)
        return antennas // max(len(self.senders), 1), shape[1]

    def channel(self, receiver: str, station: int) -> int:
        """That on which a receiver heard its sender with this number; 0 if unknown."""
        names = self.receiver_names or (receiver,)
        at = (*names, receiver).index(receiver) * max(len(self.senders), 1) + station
        return self.channels[at] if at < len(self.channels) else 0


@dataclasses.dataclass(frozen=True, kw_only=True)
class Provenance:
    """What messages, reports and calibration need to know beyond the arrays."""

    name: str | None = None  # the files, as the user gave them
    credit: str = ""  # to be shown with any result
    no_positions: str = "the survey has no positions: give them to `Survey`"
    reading: Reading = Reading()
    inputs: tuple[Path, ...] = ()  # all that was read, which no result may replace
    files: tuple[str, ...] = ()  # their names, if there are several
    file: np.ndarray | None = None  # then each sample's number among them
    time_offset: float | None = None  # that the user had added to the positions' times
    z_is_floor: bool = False  # whether z is the number of a floor, not a height
    split: str = "random"  # the kind of split that gave these samples
    tested: bool = False  # whether that split held any out
    # The groups, or tracks and times, that it held out. Their unlabelled samples would leak.
    withheld: np.ndarray | None = None
