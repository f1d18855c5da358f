"""From one source's bytes to those of its packets that suit the model."""

from typing import NamedTuple

import numpy as np

from csi_jax.errors import InputError
from csi_jax.formats import senders
from csi_jax.formats.captures import TOOLS, packets, pcap, taken_up
from csi_jax.formats.captures.npy_records import NpyRecords
from csi_jax.formats.captures.packets import Capture, Packets
from csi_jax.formats.captures.parser import Parser, Wanted
from csi_jax.formats.captures.rounds import Rounds
from csi_jax.formats.senders import Choice
from csi_jax.streaming.inbox import Piece, Rows, Signal
from csi_jax.streaming.notices import Notices
from csi_jax.streaming.recording import Recorder
from csi_jax.streaming.sources import Source
from csi_jax.survey.provenance import ANY, EACH, Edition, Reading

_HEAD_BYTES, _PATIENCE_BYTES = 1 << 16, 1 << 13  # kept, and read in silence, with no known format
_NEXMON = b"\x11\x11"


class Expected(NamedTuple):
    """What a model takes from one source."""

    shape: tuple[int, int]  # of a packet
    senders: Choice  # with no names for all of them
    channels: list[tuple[int, ...]]  # for each of the senders' stations; empty for any
    shift: int  # that rolls ascending subcarriers into the model's order
    edition: Edition
    takes_others: bool  # whether senders that are not named are devices too


def expected(
    reading: Reading,
    receiver: str,
    shape: tuple[int, int],
    shift: int,
    sender: str | None,
    channels: tuple[int, ...],
) -> Expected:
    """From how the model's survey was read, and the shape of this receiver's part of a sample.

    Unless they are its stations, all senders are devices, or those that `sender` names.
    """
    usual, asked = reading.senders, (sender or "").strip().lower()
    names = usual if asked in ("", "all") else () if asked == EACH else senders.named(asked)
    choice = Choice(tuple(name for name in names if name != EACH), are_devices=len(usual) < 2)
    senders.require_stations(choice, usual, sender)
    own = (reading.channel(receiver, at) for at in range(choice.stations))
    return Expected(
        shape=(shape[0] // choice.stations, shape[1]),
        senders=choice,
        channels=[channels or (channel,) * bool(channel) for channel in own],
        shift=shift,
        edition=reading.edition,
        takes_others=choice.are_devices and asked in ("", "all", EACH),
    )


class PacketDecoder:
    """The format is found from the first bytes that have one."""

    def __init__(
        self, source: Source, wanted: Expected, notices: Notices, recorder: Recorder | None
    ) -> None:
        self._name, self._has_datagrams = source.name, source.has_datagrams
        self._wanted, self._notices, self._recorder = wanted, notices, recorder
        self._parser: Parser | None = None
        self._head, self._is_nexmon, self._has_packets = b"", False, False
        self._rounds = Rounds(wanted.senders.stations, wanted.shape)
        self.garbled = self.unsuited = 0  # packets

    def decode(self, pieces: list[Piece]) -> Rows | None:
        """Of some bytes, which a signal may follow. Packets without a time get that of arrival."""
        data, is_last = b"".join(map(self._bytes, pieces)), isinstance(pieces[-1].content, Signal)
        if self._parser is None and not (data := self._taken_up(data, is_last)):
            return None
        assert self._parser is not None
        if self._recorder:
            self._recorder.write(data, self._parser)
        try:
            capture = self._parser.feed(data, is_last)
        except InputError:
            if not self._has_packets:
                raise
            capture = Capture(broken=1)  # damage that looks like an unknown version
        self._has_packets |= bool(capture.kinds)
        self._report(capture)
        kinds = [own for own in map(self._suited, capture.kinds) if len(own.csi)]
        nothing = (
            np.zeros((0, *self._wanted.shape), np.complex64),
            packets.Stamps(*np.zeros((4, 0))),
        )
        csi, stamps = packets.merged(kinds) if kinds else nothing
        time, choice = stamps.time, self._wanted.senders
        if isinstance(self._parser, NpyRecords):
            time = np.where(np.isnan(time), pieces[-1].unix_time, time)
        if capture.is_ascending and self._wanted.shift:
            csi = np.roll(csi, self._wanted.shift, axis=-1)
        number = choice.number(stamps.sender)
        if choice.stations > 1:
            csi, time, _ = self._rounds.add(csi, time, number, is_last)
            return Rows(csi, time, [""] * len(csi), np.full(len(csi), np.nan))
        names = [name if name != ANY else "" for name in choice.names]
        pairs = zip(number.tolist(), stamps.sender.tolist(), strict=True)
        return Rows(csi, time, [own if at < 0 else names[at] for at, own in pairs], stamps.number)

    def close(self) -> None:
        if self._recorder:
            self._recorder.close()

    def _bytes(self, piece: Piece) -> bytes:
        """Nexmon's datagrams become a pcap stream, and one with a line gets its end."""
        data = piece.content if isinstance(piece.content, bytes) else b""
        if not (self._has_datagrams and data):
            return data
        if not self._is_nexmon and self._parser is None and data.startswith(_NEXMON):
            self._is_nexmon = True
            return pcap.HEADER + pcap.record(data, piece.unix_time)
        if self._is_nexmon:
            return pcap.record(data, piece.unix_time)
        return data + b"\n" if b"CSI_DATA" in data and not data.endswith(b"\n") else data

    def _taken_up(self, data: bytes, is_last: bool) -> bytes:
        """The bytes from where a format is known; none until then."""
        head = self._head + data
        found = taken_up(head)
        if found is None:
            self._head = head[-_HEAD_BYTES:]
            if len(head) > _PATIENCE_BYTES or (is_last and head):
                self._say("format", f"has no packet of {', '.join(TOOLS)} so far")
            return b""
        wanted, self._head = self._wanted, b""
        self._parser = TOOLS[found[0]](Wanted(wanted.shape, wanted.edition))
        return head[found[1] :]

    def _report(self, capture: Capture) -> None:
        self.garbled += capture.broken
        self.unsuited += capture.unknown.total()
        if capture.broken:
            self._say("garbled", "has cut or garbled packets, which are left out and counted")
        for layout in list(capture.unknown)[:1]:
            self._say("unknown", f"has packets of an unknown layout ({layout}), which are left out")
        for text in capture.warnings:
            self._say("order", text)
        for found in capture.breaks:
            text = f"its clock has gone back from {found.before:.3f} to {found.after:.3f} s"
            self._say(
                "clock", f"{text}, as after a restart; later times have a day added", again=True
            )

    def _suited(self, found: Packets) -> Packets:
        wanted, (shape, channel, _) = self._wanted, found.kind
        number = wanted.senders.number(found.stamps.sender)
        is_taken = (number >= 0) | wanted.takes_others
        if not is_taken.all():
            other = str(found.stamps.sender[~is_taken][0]) or "an unnamed sender"
            self._say(
                "sender", f"has packets of other senders, such as {other!r}, which are left out"
            )
        if shape != wanted.shape and is_taken.any():
            shapes = ("{}x{}".format(*own) for own in (shape, wanted.shape))
            self._say(
                "shape", "has packets of {}, which are left out: the model takes {}".format(*shapes)
            )
            is_taken[:] = False
        for station, channels in enumerate(wanted.channels):
            is_own = is_taken & (number.clip(0) % len(wanted.channels) == station)
            if channel and channels and channel not in channels and is_own.any():
                self._say(
                    "channel",
                    f"has packets on Wi-Fi channel {channel}, which are left out: the model's"
                    f" is {channels[0]}, unless --wifi_channel gives another",
                )
                is_taken &= ~is_own
        self.unsuited += int((~is_taken).sum())
        return found.where(is_taken)

    def _say(self, topic: str, text: str, again: bool = False) -> None:
        self._notices.once(self._name, topic, text, again)
