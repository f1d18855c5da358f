"""From capture files to parts of one survey: each station's one kind of packet."""

import logging
from collections import Counter
from pathlib import Path

import numpy as np

from csi_jax.errors import FileError, InputError
from csi_jax.formats import clocks, senders
from csi_jax.formats.captures import TOOLS, packets, rounds
from csi_jax.formats.captures.packets import Capture, Kind
from csi_jax.formats.captures.parser import Wanted
from csi_jax.formats.part import Hints, Part
from csi_jax.formats.senders import Choice
from csi_jax.runtime import files, progress
from csi_jax.runtime.text import listed
from csi_jax.survey import limits

_log = logging.getLogger(__name__)
_Census = dict[Kind, Counter[str]]  # one receiver's packets, by kind and sender


def read(tools: dict[Path, str], hints: Hints) -> dict[Path, Part]:
    """The choice is made over all files, so that they fit together. What is left out is counted."""
    captures, found = _parsed(tools, hints), dict[str, _Census]()
    for file, capture in captures.items():
        for own in capture.kinds:
            census = found.setdefault(hints.station_of.get(file, ""), {})
            census.setdefault(own.kind, Counter()).update(own.stamps.sender.tolist())
    fitting = {name: _fitting(census, hints, name) for name, census in found.items()}
    choice = _of_one_shape(senders.choose(_senders(fitting), hints), fitting, hints)
    kinds = {name: _kinds(census, choice, hints, name) for name, census in fitting.items()}
    _count_others(found, kinds, choice)
    senders.count_others(_senders(found), choice)

    parts = {}
    for file, capture in captures.items():
        if part := _part(
            tools[file], capture, choice, kinds.get(hints.station_of.get(file, ""), [])
        ):
            parts[file] = part
    if empty := [file for file in captures if file not in parts]:
        _log.warning("No whole packet of the chosen kind is in %s.", listed(empty))
    return parts


def _wanted(hints: Hints, receiver: str) -> Wanted:
    """The shape that the user asks for, or else a model's."""
    model = hints.shape and hints.usual.packet_shape(hints.shape, receiver)
    return Wanted(hints.packet_shape or model, hints.usual.edition)


def _parsed(tools: dict[Path, str], hints: Hints) -> dict[Path, Capture]:
    captures = {}
    with progress.showing("parsing", len(tools), "file") as advance_by:
        for file, tool in tools.items():
            with files.reading(file):
                limits.require(file.stat().st_size, limits.WHOLE_BYTES, "bytes of a capture")
                parser = TOOLS[tool](_wanted(hints, hints.station_of.get(file, "")))
                captures[file] = parser.feed(file.read_bytes(), is_last=True)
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


def _fitting(census: _Census, hints: Hints, receiver: str) -> _Census:
    """One receiver's packets on the wanted channels, and with the wanted shape."""
    kinds = [k for k in census if not hints.wifi_channels or k.channel in hints.wifi_channels]
    if not kinds:
        channels = listed(sorted({kind.channel for kind in census} - {0}), 12)
        there = f"they are on {channels}" if channels else "this tool does not record it"
        raise InputError(f"no packet is on --wifi_channel={listed(hints.wifi_channels)}: {there}")
    fitting = [kind for kind in kinds if kind.shape == _wanted(hints, receiver).shape]
    if hints.packet_shape and not fitting:
        shapes = [hints.packet_shape, *sorted({kind.shape for kind in kinds})]
        asked, *names = (f"{antennas}x{subcarriers}" for antennas, subcarriers in shapes)
        raise InputError(f"no packet has --shape={asked}: there are {', '.join(names)}")
    kinds = fitting or kinds  # the model reports a mismatch itself
    if hints.sender is None and not hints.wifi_channels:
        kinds = [kind for kind in kinds if kind.channel in hints.usual.channels] or kinds
    return {kind: census[kind] for kind in kinds}


def _senders(found: dict[str, _Census]) -> Counter[str]:
    return sum((counts for census in found.values() for counts in census.values()), Counter())


def _counts(census: _Census, choice: Choice) -> list[Counter[Kind]]:
    """Each station's packets, by kind."""
    counts = [Counter[Kind]() for _ in range(choice.stations)]
    for kind, own in sorted(census.items()):
        for number, count in zip(choice.number(list(own)), own.values(), strict=True):
            if number >= 0:
                counts[number % choice.stations][kind] += count
    return counts


def _options(census: _Census, choice: Choice) -> list[list[Kind]]:
    """Each station's kinds by frequency, in the shape of most stations, and then most packets."""
    counts = _counts(census, choice)

    def support(shape: packets.Shape) -> tuple[int, int]:
        each = [sum(n for kind, n in own.items() if kind.shape == shape) for own in counts]
        return sum(map(bool, each)), sum(each)

    shape = max((kind.shape for own in counts for kind in own), key=support, default=None)
    return [[kind for kind, _ in own.most_common() if kind.shape == shape] for own in counts]


def _of_one_shape(choice: Choice, fitting: dict[str, _Census], hints: Hints) -> Choice:
    """Without the stations whose packets all have another shape than the rest."""
    if choice.stations == 1 or hints.shape:
        return choice
    options = (_options(census, choice) for census in fitting.values())
    unheard = [name for name, *own in zip(choice.names, *options, strict=True) if not any(own)]
    if unheard and (hints.sender or "").strip().lower() != "all":
        raise InputError(
            f"the packets of {listed(unheard)} have another shape than the other senders',"
            " so they cannot be stations of one survey"
        )
    return Choice(tuple(name for name in choice.names if name not in unheard))


def _kinds(census: _Census, choice: Choice, hints: Hints, receiver: str) -> list[Kind | None]:
    """Each station's most frequent kind, on a model's channel; None if it was not heard."""
    kinds = []
    for station, options in enumerate(_options(census, choice)):
        usual = hints.usual.channel(receiver, station)
        same = [kind for kind in options if not usual or kind.channel in (usual, 0)]
        if options and not same:
            whose = f" of {receiver or choice.names[station]}" * bool(
                receiver or choice.stations > 1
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
    found: dict[str, _Census], kinds: dict[str, list[Kind | None]], choice: Choice
) -> None:
    """Say which of the chosen senders' packets are left out, and which flags would take them."""
    taken, others, flags = Counter[Kind](), Counter[Kind](), set()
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
        advice = f" {' and '.join(sorted(flags))} {verb}." if flags else ""
        rest = listed(f"{count} of {kind}" for kind, count in others.most_common())
        text = "Taking %d packets of %s, and leaving out %d: %s.%s"
        _log.warning(text, taken.total(), listed(taken), others.total(), rest, advice)


def _part(tool: str, capture: Capture, choice: Choice, kinds: list[Kind | None]) -> Part | None:
    taken = []
    for own in capture.kinds:
        stations = [at for at, kind in enumerate(kinds) if kind == own.kind]
        number = choice.number(own.stamps.sender)
        if (is_taken := (number >= 0) & np.isin(number % choice.stations, stations)).any():
            taken.append(own.where(is_taken))
    if not taken:
        return None
    csi, stamps = packets.merged(taken)
    time, sender, station, line = stamps.time, choice.number(stamps.sender), None, stamps.offset
    if choice.stations > 1:
        station = np.repeat(choice.names, csi.shape[1])
        joiner = rounds.Rounds(choice.stations, csi.shape[1:])
        csi, time, last = joiner.add(csi, time, sender, is_last=True)
        line = line[last]
    return Part(
        format=tool,
        csi=csi,
        layout=f"packets of {listed(dict.fromkeys(filter(None, kinds)))}",
        time=None if np.isnan(time).all() else time,
        number=stamps.number if station is None else None,
        labels={"device": np.array(choice.names)[sender]} if choice.are_devices else {},
        station=station,
        subcarrier_order="ascending" if capture.is_ascending else None,
        senders=choice.remembered,
        channels=tuple(kind.channel if kind else 0 for kind in kinds),
        cells={name: cells[line].astype(str) for name, cells in capture.cells.items()} or None,
        warnings=capture.warnings + clocks.described(capture.breaks),
    )
