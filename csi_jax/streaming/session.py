"""The live loop: take what has come, decode and join it, and track it."""

import contextlib
import itertools
import logging
import threading
import time
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from csi_jax.errors import FileError, InputError, naming
from csi_jax.model.diagnosis import is_clearly_unfamiliar
from csi_jax.model.estimate import Estimate
from csi_jax.model.locator import Locator
from csi_jax.streaming import decoding, joining, stations
from csi_jax.streaming.inbox import Inbox, Piece, Rows, Signal
from csi_jax.streaming.notices import Notices
from csi_jax.streaming.recording import Recorder
from csi_jax.streaming.replay import Replay
from csi_jax.streaming.status import Status
from csi_jax.tracking.fleet import MOST_DEVICES, Fleet

_log = logging.getLogger(__name__)
_IDLE_SECONDS = 0.2  # between looks at the clock, while nothing comes
_SILENT_SECONDS = 10.0


class LiveBatch(NamedTuple):
    """Some samples' positions."""

    time: np.ndarray
    device: list[str]
    estimate: Estimate


class Session:
    """Making one opens the sources and compiles; `batches` then reads, and closes them."""

    def __init__(
        self,
        locator: Locator,
        given: Sequence[stations.Given],
        *,
        sender: str | None = None,
        channels: tuple[int, ...] = (),
        speed: float | None = None,
        record: Path | None = None,
        is_batched: bool = True,
    ) -> None:
        found, self._notices = stations.assigned(locator, given), Notices()
        if record is not None:
            try:
                record.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise FileError(f"cannot record in {record}: {error.strerror}") from error
        self._sources, self._decoders = [], []
        with contextlib.ExitStack() as opened:
            for station in found:
                source = stations.opened(station, locator, sender, channels)
                opened.callback(source.close)
                if record is not None and isinstance(source, Replay):
                    raise InputError(f"{source.name} is replayed, and has no raw bytes to record")
                shape, shift = (
                    (len(station.antennas), locator.input_shape[1]),
                    stations.shift(locator, "ascending"),
                )
                wanted = decoding.expected(
                    locator.model.reading, station.name, shape, shift, sender, channels
                )
                recorder = Recorder(record, station.name, self._notices) if record else None
                self._sources.append(source)
                self._decoders.append(
                    decoding.PacketDecoder(source, wanted, self._notices, recorder)
                )
            self._fleet = Fleet(locator, speed, is_batched)
            opened.pop_all()
        antennas = [station.antennas for station in found]
        self._joiner = (
            joining.Joiner(antennas, locator.input_shape, MOST_DEVICES) if found[0].name else None
        )
        self._inbox, self._ended, self._packets = Inbox(len(found)), set[int](), 0
        self._heard: list[float | None] = []  # when each source last gave anything; None if silent

    def batches(self) -> Generator[LiveBatch, None, None]:
        """Until all sources have ended, or `stop`."""
        status, self._heard = Status(time.monotonic()), [time.monotonic()] * len(self._sources)
        for number in range(len(self._sources)):
            threading.Thread(target=self._read, args=(number,), daemon=True).start()
        _log.info("Ready: reading %s.", ", ".join(source.name for source in self._sources))
        try:
            while len(self._ended) < len(self._sources) and not self._inbox.closed.is_set():
                for rows, arrival in self._samples():
                    for at in range(0, len(rows.csi), self._fleet.batch_size):
                        part = slice(at, at + self._fleet.batch_size)
                        seconds, device = rows.time[part], rows.device[part]
                        found = self._fleet.update(
                            rows.csi[part], seconds, device, time.monotonic()
                        )
                        status.add(np.asarray(found.familiar), time.monotonic() - arrival)
                        yield LiveBatch(seconds, device, found)
                self._watch(status, is_last=False)
        finally:
            self._inbox.close()
            for decoder in self._decoders:
                decoder.close()
            self._watch(status, is_last=True)

    def stop(self) -> None:
        """From any thread, or a signal's handler."""
        self._inbox.closed.set()

    def _read(self, number: int) -> None:
        source = self._sources[number]
        try:
            source.read(self._inbox, number, self._notices)
        except OSError as error:
            self._notices.once(source.name, "end", f"cannot be read any more: {error}")
        except Exception as error:  # for the caller's thread to raise
            self._inbox.put(number, error)
        finally:
            source.close()
            self._inbox.put(number, Signal.END)

    def _samples(self) -> Iterator[tuple[Rows, float]]:
        """What has come, and when the first of it came."""
        joiner = self._joiner
        seconds = joining.WAIT_SECONDS / 3 if joiner and joiner.is_holding else _IDLE_SECONDS
        for pieces in self._inbox.take(seconds, joiner.ahead() if joiner else ()):
            for rows, first in self._decoded(pieces):
                self._packets += len(rows.csi)
                if joiner is None:
                    yield rows, first.arrival
                else:
                    joiner.add(first.source, rows, first.arrival, first.unix_time)
        if joiner and (joined := joiner.samples(time.monotonic(), self._may_come)):
            yield joined

    def _may_come(self, source: int) -> bool | None:
        return False if source in self._ended else self._inbox.has_more(source) or None

    def _decoded(self, pieces: list[Piece]) -> Iterator[tuple[Rows, Piece]]:
        number, run = pieces[0].source, []
        source, decoder = self._sources[number], self._decoders[number]
        if self._heard[number] is None and pieces[0].content is not Signal.END:
            _log.info("%s: is back.", source.name)
        self._heard[number] = pieces[-1].arrival
        for piece, following in itertools.zip_longest(pieces, pieces[1:]):
            if isinstance(piece.content, Exception):
                raise piece.content
            if isinstance(piece.content, Rows):
                yield piece.content, piece
                continue
            run.append(piece)
            if following is None or isinstance(piece.content, Signal):
                with naming(source.name):
                    rows = decoder.decode(run)
                if rows is not None and len(rows.csi):
                    yield rows, run[0]
                run = []
            if piece.content is Signal.END:
                self._ended.add(number)
                if len(self._ended) < len(self._sources):
                    _log.info("%s: has ended, and is silent from now on.", source.name)

    def _watch(self, status: Status, is_last: bool) -> None:
        """Say what is wrong, and give the status when it is due."""
        now, notices = time.monotonic(), self._notices
        for number, heard in enumerate(self._heard):
            is_waiting = number in self._ended or self._inbox.has_more(number)
            if heard is not None and now - heard > _SILENT_SECONDS and not is_waiting:
                self._heard[number] = None
                _log.warning("%s: is silent; waiting for it.", self._sources[number].name)
        if self._inbox.dropped:
            notices.once(
                "",
                "dropped",
                "Packets come faster than they are located, so the oldest are dropped and counted",
            )
        if self._fleet.displaced:
            notices.once(
                "",
                "devices",
                f"There are over {MOST_DEVICES} devices, so the longest idle are forgotten",
            )
        if is_last or status.is_due(now):
            if is_clearly_unfamiliar(status.unfamiliar, status.samples):
                text = "Many samples are unfamiliar; `predict` on a recording names the cause"
                notices.once("", "unfamiliar", text)
            lost = {
                "garbled": sum(decoder.garbled for decoder in self._decoders),
                "unsuited": sum(decoder.unsuited for decoder in self._decoders),
                "dropped": self._inbox.dropped,
            }
            self._fleet.forget(now)
            status.log(now, self._packets, len(self._fleet), lost)
            self._packets = 0
