"""What every capture's parser gives, and the steps that they share."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from csi_jax.formats.clocks import Break

Shape = tuple[int, int]
_SENDER_AT, _SEQUENCE_AT, _FRAME_HEADER = 10, 22, 24  # bytes into an 802.11 frame


class Stamps(NamedTuple):
    """What is known of each packet beside its CSI."""

    time: np.ndarray  # seconds; NaN if unknown
    sender: np.ndarray  # MAC addresses; empty where the file has none
    number: np.ndarray  # the packet's sequence number; NaN if unknown
    offset: np.ndarray  # rises with its place in the bytes that were parsed

    def take(self, rows: np.ndarray) -> "Stamps":
        return Stamps(*(column[rows] for column in self))


class Kind(NamedTuple):
    """What must match for two packets of one station to compare."""

    shape: Shape
    channel: int  # Wi-Fi's; 0 if unknown
    setting: str

    def __str__(self) -> str:
        channel = f"channel {self.channel}, " if self.channel else ""
        return f"{self.shape[0]}x{self.shape[1]} ({channel}{self.setting})"


class Packets(NamedTuple):
    """Packets that are alike but for their senders, in the file's order."""

    csi: np.ndarray  # [n, antennas, subcarriers]; in square roots of mW if that is known
    stamps: Stamps
    kind: Kind

    def where(self, mask: np.ndarray) -> "Packets":
        return self if mask.all() else Packets(self.csi[mask], self.stamps.take(mask), self.kind)


@dataclass
class Capture:
    """The packets in some bytes."""

    kinds: list[Packets] = field(default_factory=list)
    broken: int = 0  # packets or lines that are cut or garbled
    unknown: Counter[str] = field(default_factory=Counter)  # whole ones, by layout
    breaks: list[Break] = field(default_factory=list)  # of the clock
    is_ascending: bool = True  # False if the bytes leave the subcarriers' order open
    warnings: tuple[str, ...] = ()
    # The text of the columns that were added to a table, by the packets' offsets.
    cells: dict[str, np.ndarray] = field(default_factory=dict)

    def add(
        self,
        csi: np.ndarray,
        dbm: np.ndarray | None,
        stamps: Stamps,
        setting: str,
        channel: int = 0,
    ) -> None:
        """Gain control is undone in place: the antennas' mean powers add up to `dbm`, if given."""
        if dbm is not None:
            parts = csi.view(np.float32).reshape(len(csi), -1)
            power = np.einsum("nk,nk->n", parts, parts) / csi.shape[2]
            parts *= np.sqrt(10 ** (dbm / 10) / np.where(power > 0, power, 1)).astype("f4")[:, None]
        self.kinds.append(Packets(csi, stamps, Kind(csi.shape[1:], channel, setting)))


def merged(kinds: list[Packets]) -> tuple[np.ndarray, Stamps]:
    """The CSI and stamps of packets with one shape, in the file's order."""
    if len(kinds) == 1:
        return kinds[0].csi, kinds[0].stamps
    stamps = Stamps(*map(np.concatenate, zip(*(kind.stamps for kind in kinds), strict=True)))
    order = np.argsort(stamps.offset, kind="stable")
    return np.concatenate([kind.csi for kind in kinds])[order], stamps.take(order)


def rows_at(raw: np.ndarray, offsets: np.ndarray, length: int) -> np.ndarray:
    """So many bytes from each offset, as rows."""
    if len(offsets) == 0:
        return np.zeros((0, length), np.uint8)
    return sliding_window_view(raw, length)[offsets]


def layout(**fields: tuple[int, str]) -> np.dtype:
    """A header's type, from the offsets and types of the fields that are needed."""
    offsets, formats = zip(*fields.values(), strict=True)
    return np.dtype({"names": list(fields), "formats": formats, "offsets": offsets})


def headers_at(raw: np.ndarray, offsets: np.ndarray, header: np.dtype | str) -> np.ndarray:
    """The headers or numbers at these offsets; of no meaning beyond the end."""
    size = np.dtype(header).itemsize
    return rows_at(raw, offsets.clip(0, len(raw) - size), size).view(header)[:, 0]


def bits_at(raw: np.ndarray, offsets: np.ndarray, bit: np.ndarray, width: int) -> np.ndarray:
    """Signed numbers of this width, at these bits from each offset. The lowest bit comes first."""
    body = rows_at(raw, offsets, bit.max() // 8 + 2)
    words = np.ndarray((len(body), body.shape[1] - 1), "<i2", body, strides=(body.shape[1], 1))
    return words.take(bit // 8, axis=1) << (16 - width - bit % 8).astype(np.int16) >> (16 - width)


def groups(*columns: np.ndarray) -> Iterator[tuple[Any, ...]]:
    """For each combination of whole numbers, its rows and then those numbers."""
    order = np.lexsort(columns)
    changes = np.any([np.diff(column[order]) != 0 for column in columns], axis=0)
    for rows in np.split(order, np.flatnonzero(changes) + 1) if len(order) else ():
        yield rows, *(int(column[rows[0]]) for column in columns)


def addresses(octets: np.ndarray) -> np.ndarray:
    """MAC addresses as text, from six bytes each."""
    distinct, inverse = np.unique(octets, return_inverse=True)
    return np.array([bytes(address).hex(":") for address in distinct], "U17")[inverse]


def of_frames(
    raw: np.ndarray, starts: np.ndarray, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sender and the sequence number of 802.11 frames, where they are long enough."""
    sender, number = np.full(len(starts), "", "U17"), headers_at(raw, starts + _SEQUENCE_AT, "<u2")
    is_named = ends - starts >= _SENDER_AT + 6
    sender[is_named] = addresses(headers_at(raw, starts[is_named] + _SENDER_AT, "V6"))
    return sender, np.where(ends - starts >= _FRAME_HEADER, number >> 4, np.nan)


def channel_at(megahertz: float) -> int:
    """The number of the Wi-Fi channel at this centre frequency; 0 if there is none."""
    if megahertz == 2484:
        return 14
    base = 2407 if megahertz < 3000 else 5000 if megahertz < 5950 else 5950
    return round((megahertz - base) / 5) if base < megahertz < base + 1200 else 0


def as_complex(pairs: np.ndarray) -> np.ndarray:
    """From numbers [..., 2], the real part first."""
    return np.ascontiguousarray(pairs, np.float32).view(np.complex64)[..., 0]


def tones(nearest: int, farthest: int) -> np.ndarray:
    """The numbers of the subcarriers on both sides of the centre, ascending."""
    return np.r_[-farthest : 1 - nearest, nearest : farthest + 1]
