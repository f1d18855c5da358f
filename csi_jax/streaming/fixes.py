"""Positions one at a time, as `csi_jax.live` gives them."""

import contextlib
import json
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from csi_jax.errors import InputError
from csi_jax.formats.flags import as_channels
from csi_jax.positioner.positioner import Positioner, locator_of
from csi_jax.runtime import files
from csi_jax.streaming.session import LiveBatch, Session
from csi_jax.streaming.stations import Given
from csi_jax.tracking.fleet import MOST_DEVICES


class Fix(NamedTuple):
    """One device's position at one time. What is unknown is None.

    Attributes:
      time: the packet's, in seconds; that of its arrival if the format has none.
      device: the sender's address in lower case, or a record's `device`.
      x: as in `predict`'s file; so the longitude, for a survey in degrees.
      y: likewise.
      radius90: nine errors in ten should be smaller.
      familiar: False for a packet that is unlike the survey, and did not move the track.
      z: the height, for a model of three dimensions.
    """

    time: float | None
    device: str | None
    x: float | None
    y: float | None
    radius90: float | None
    familiar: bool
    z: float | None = None


def live(
    model: Positioner,
    source: Given | Sequence[Given] = "-",
    *,
    rate: float | None = None,
    sender: str | None = None,
    wifi_channel: int | str | Sequence[int] | None = None,
    speed: float | None = None,
    record: files.PathLike | None = None,
) -> Iterator[Fix]:
    """Follow every sender as its packets arrive, with the numbers of `Positioner.track`.

    The call opens the sources and compiles; iterating reads. It ends when all sources have.

    Args:
      model: a trained model.
      source: a binary file object; "-" for standard input; a file that grows, or a serial port;
        "udp://HOST:PORT"; "serial:PORT?baud=N"; or a `Survey`, a stored one or "replay:PATH",
        which is replayed at its own pace. A list gives the model's stations, in order or as
        "NAME=SOURCE".
      rate: the most fixes a second for each device, by the packets' times. All are tracked.
      sender: the addresses to follow, with commas; "A+B" or "any" are one device.
      wifi_channel: the channel of the packets to take, in place of the model's.
      speed: as for `Positioner.track`.
      record: a folder for the raw bytes, which `load_survey` reads.
    """
    thinning = Thinning(rate)
    session = Session(
        locator_of(model),
        list(source) if isinstance(source, list | tuple) else [source],  # type: ignore[list-item]
        sender=sender,
        channels=as_channels(wifi_channel),
        speed=speed,
        record=None if record is None else files.local_path(record),
    )

    def each() -> Iterator[Fix]:
        with contextlib.closing(session.batches()) as batches:
            for batch in batches:
                yield from thinning.fixes(batch)

    return each()


class Thinning:
    """Each device's first fix in every period."""

    def __init__(self, rate: float | None) -> None:
        if rate is not None and not 0 < rate < math.inf:
            raise InputError(f"the rate must be above 0, in fixes a second, not {rate}")
        self._period = 1 / rate if rate else 0.0
        self._due: dict[str | None, float] = {}

    def fixes(self, batch: LiveBatch) -> list[Fix]:
        """Those of a batch that are due."""
        found = batch.estimate
        assert found.familiar is not None
        position = found.position if found.degrees is None else found.degrees
        time, radius, x, y, *z = (
            [None if math.isnan(value) else value for value in column.tolist()]
            for column in (batch.time, found.radius90, *position.T)
        )
        devices = [name or None for name in batch.device]
        rows = map(
            Fix._make,
            zip(
                time,
                devices,
                x,
                y,
                radius,
                found.familiar.tolist(),
                z[0] if z else [None] * len(x),
                strict=True,
            ),
        )
        return list(filter(self._is_due, rows) if self._period else rows)

    def _is_due(self, fix: Fix) -> bool:
        if fix.time is None:
            return True
        due = self._due.pop(fix.device, -math.inf)
        wait = (due - fix.time) / self._period
        is_due = not 1e-4 < wait <= 1 + 1e-4  # more, and the time has gone back
        self._due[fix.device] = (
            due if not is_due else (due if -1 < wait <= 1 else fix.time) + self._period
        )
        if len(self._due) > MOST_DEVICES:
            del self._due[next(iter(self._due))]
        return is_due


def as_json(fix: Fix, has_height: bool) -> str:
    """One line, without its end."""
    fields = fix._asdict()
    if not has_height:
        del fields["z"]
    return json.dumps(fields, allow_nan=False)
