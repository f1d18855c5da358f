"""From capture files to parts of one survey: each station's one kind of packet."""

import logging
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from csi_jax.errors import FileError, InputError
from csi_jax.formats import clocks, senders
from csi_jax.formats.captures import TOOLS, packets, rounds
from csi_jax.formats.captures.packets import Capture, Packets, Shape
from csi_jax.formats.captures.parser import Wanted
from csi_jax.formats.part import Hints, Part
from csi_jax.formats.senders import Choice
from csi_jax.runtime import files, progress
from csi_jax.runtime.text import listed
from csi_jax.survey import limits

_log = logging.getLogger(__name__)


class Kind(NamedTuple):
    """What must match for two packets of one station to compare."""

    shape: Shape
    channel: int
    setting: str

    @classmethod
    def of(cls, found: Packets) -> "Kind":
        return cls(found.shape, found.channel, found.setting)

    def __str__(self) -> str:
        channel = f"channel {self.channel}, " if self.channel else ""
        return f"{_name(self.shape)} ({channel}{self.setting})"


def read(tools: dict[Path, str], hints: Hints) -> dict[Path, Part]:
    """The choice is made over all files, so that they fit together. What is left out is counted."""
    receiver = {file: hints.station_of.get(file, "") for file in tools}
    captures = _parsed(tools, {file: wanted(hints, name) for file, name in receiver.items()})
    found: dict[str, list[Packets]] = {name: [] for name in receiver.values()}
    for file, capture in captures.items():
        found[receiver[file]] += capture.kinds
    fitting = {name: _fitting(own, hints, name) for name, own in found.items() if own}
    choice = senders.choose(_senders([p for own in fitting.values() for p in own]), hints)
    choice = _of_one_shape(choice, fitting, hints)
    kinds = {name: _kinds(own, choice, hints, name) for name, own in fitting.items()}
    _count_others(found, kinds, choice)
    senders.count_others(_senders([p for own in found.values() for p in own]), choice)

    parts = {}
    for file, capture in captures.items():
        if part := _part(tools[file], capture, choice, kinds.get(receiver[file], [])):
            parts[file] = part
    if empty := [file for file in captures if file not in parts]:
        _log.warning("No whole packet of the chosen kind is in %s.", listed(empty))
    return parts


def wanted(hints: Hints, receiver: str) -> Wanted:
    """The shape that the user asks for, or else a model's."""
    model = hints.shape and hints.usual.packet_shape(hints.shape, receiver)
    return Wanted(hints.packet_shape or model, hints.usual.edition)


def _parsed(tools: dict[Path, str], wanted: dict[Path, Wanted]) -> dict[Path, Capture]:
    captures = {}
    with progress.showing("parsing", len(tools), "file") as advance_by:
        for file, tool in tools.items():
            with files.reading(file):
                limits.require(file.stat().st_size, limits.WHOLE_BYTES, "bytes of a capture")
                captures[file] = TOOLS[tool](wanted[file]).feed(file.read_bytes(), is_last=True)
            advance_by(1)
    broken = {file: capture.broken for file, capture in captures.items() if capture.broken}
    unknown = sum((capture.unknown for capture in captures.values()), Counter[str]())
    total, layouts = sum(broken.values()), listed(f"{n} with {what}" for what, n in unknown.items())
    if not any(capture.kinds for capture in captures.values()):
        file, tool = next(iter(tools.items()))
        causes = [f"{total} cut or garbled"] * bool(total) + [f"unknown: {layouts}"] * bool(unknown)
        cause = f" ({'; '.join(causes)})" if causes else ""
        raise FileError(f"{file}: it has no whole {tool} packet with CSI{cause}")
    if broken:
        _log.warning("%d cut or garbled packet(s) in %s are left out.", total, listed(broken))
    if unknown:
        _log.warning("Packets of an unknown layout are left out: %s.", layouts)
    return captures


def _fitting(found: list[Packets], hints: Hints, receiver: str) -> list[Packets]:
    """One receiver's packets on the wanted channels, and with the wanted shape."""
    channels = listed(sorted({own.channel for own in found} - {0}), 12)
    if hints.wifi_channels:
        found = [own for own in found if own.channel in hints.wifi_channels]
        if not found:
            there = f"they are on {channels}" if channels else "this tool does not record it"
            raise InputError(
                f"no packet is on --wifi_channel={listed(hints.wifi_channels)}: {there}"
            )
    shape = wanted(hints, receiver).shape
    fitting = [own for own in found if own.shape == shape]
    if hints.packet_shape and not fitting:
        shapes = ", ".join(sorted({_name(own.shape) for own in found}))
        raise InputError(f"no packet has --shape={_name(hints.packet_shape)}: there are {shapes}")
    fitting = fitting or found  # the model reports a mismatch itself
    usual = [own for own in fitting if own.channel in hints.usual.channels]
    return usual if usual and hints.sender is None and not hints.wifi_channels else fitting


def _counts(found: list[Packets], choice: Choice) -> list[Counter[Kind]]:
    """Each station's packets, by kind."""
    counts: list[Counter[Kind]] = [Counter() for _ in range(choice.stations)]
    for own in sorted(found, key=Kind.of):
        number = choice.number(own.stamps.sender)
        for station in np.unique(number[number >= 0]).tolist():
            counts[station % choice.stations][Kind.of(own)] += int((number == station).sum())
    return counts


def _shape(counts: list[Counter[Kind]]) -> Shape | None:
    """The one that most stations have, and of those most packets."""
    shapes = dict.fromkeys(kind.shape for own in counts for kind in own)

    def support(shape: Shape) -> tuple[int, int]:
        each = [sum(n for kind, n in own.items() if kind.shape == shape) for own in counts]
        return sum(map(bool, each)), sum(each)

    return max(shapes, key=support, default=None)


def _of_one_shape(choice: Choice, fitting: dict[str, list[Packets]], hints: Hints) -> Choice:
    """Without the stations whose packets all have another shape than the rest."""
    if choice.stations == 1 or hints.shape:
        return choice
    is_heard = np.zeros(choice.stations, bool)
    for own in fitting.values():
        shape = _shape(counts := _counts(own, choice))
        is_heard |= [any(kind.shape == shape for kind in station) for station in counts]
    names = np.array(choice.names)
    if not is_heard.all() and (hints.sender or "").strip().lower() != "all":
        raise InputError(
            f"the packets of {listed(names[~is_heard])} have another shape than the other senders',"
            " so they cannot be stations of one survey"
        )
    return Choice(tuple(names[is_heard].tolist()))


def _kinds(found: list[Packets], choice: Choice, hints: Hints, receiver: str) -> list[Kind | None]:
    """Each station's most frequent kind, on a model's channel; None if it was not heard."""
    counts, kinds = _counts(found, choice), []
    shape = _shape(counts)
    for station, own in enumerate(counts):
        options = [kind for kind, _ in own.most_common() if kind.shape == shape]
        usual = hints.usual.channel(receiver, station)
        same = [kind for kind in options if not usual or kind.channel in (usual, 0)]
        if options and not same:
            whose = (
                " of " + (receiver or choice.names[station]) if len(counts) > 1 or receiver else ""
            )
            other = options[0].channel
            text = f"packets{whose} are on Wi-Fi channel {other}, but the model's were on {usual}"
            if not hints.wifi_channels:
                raise InputError(
                    f"the {text}: record on that, or take them anyway with --wifi_channel={other}"
                )
            _log.warning("The %s: do not trust the positions.", text)
        kinds.append(next(iter(same or options), None))
    return kinds


def _count_others(
    found: dict[str, list[Packets]], kinds: dict[str, list[Kind | None]], choice: Choice
) -> None:
    """Say which of the chosen senders' packets are left out, and which flags would take them."""
    taken: Counter[Kind] = Counter()
    others: Counter[Kind] = Counter()
    flags = set()
    for name, chosen in kinds.items():
        for counts, kind in zip(_counts(found[name], choice), chosen, strict=True):
            for other, count in counts.items():
                (taken if other == kind else others)[other] += count
                if kind and other.shape != kind.shape:
                    flags.add("--shape")
                if kind and other.channel != kind.channel:
                    flags.add("--wifi_channel")
    if others:
        verb = "choose" if len(flags) > 1 else "chooses"
        _log.warning(
            "Taking %d packets of %s, and leaving out %d: %s.%s",
            taken.total(),
            listed(taken),
            others.total(),
            listed(f"{count} of {kind}" for kind, count in others.most_common()),
            f" {' and '.join(sorted(flags))} {verb}." if flags else "",
        )


def _part(tool: str, capture: Capture, choice: Choice, kinds: list[Kind | None]) -> Part | None:
    taken = []
    for own in capture.kinds:
        stations = [at for at, kind in enumerate(kinds) if kind == Kind.of(own)]
        number = choice.number(own.stamps.sender)
        is_taken = (number >= 0) & np.isin(number % choice.stations, stations)
        if is_taken.all():
            taken.append(own)
        elif is_taken.any():
            taken.append(own._replace(csi=own.csi[is_taken], stamps=own.stamps.take(is_taken)))
    if not taken:
        return None
    csi, stamps = packets.merged(taken)
    time, sender, station = stamps.time, choice.number(stamps.sender), None
    if choice.stations > 1:
        station = np.repeat(choice.names, csi.shape[1])
        csi, time = rounds.Rounds(choice.stations, taken[0].shape).add(
            csi, time, sender, is_last=True
        )
    return Part(
        format=tool,
        csi=csi,
        layout=f"packets of {listed(dict.fromkeys(filter(None, kinds)))}",
        time=None if np.isnan(time).all() else time,
        number=stamps.number if station is None else None,
        track=np.array(choice.names)[sender] if choice.are_devices else None,
        station=station,
        subcarrier_order=None if tool == "npy records" else "ascending",
        senders=choice.remembered,
        channels=tuple(kind.channel if kind else 0 for kind in kinds),
        warnings=clocks.described(capture.breaks),
    )


def _senders(found: list[Packets]) -> np.ndarray:
    return np.concatenate([own.stamps.sender for own in found])


def _name(shape: Shape) -> str:
    return f"{shape[0]}x{shape[1]}"
