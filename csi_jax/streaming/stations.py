"""Which of a model's stations each source is, and opening it."""

import dataclasses
import os
from collections.abc import Sequence
from typing import IO, NamedTuple

import numpy as np

from csi_jax.errors import InputError
from csi_jax.formats import load
from csi_jax.formats.part import Hints
from csi_jax.model.locator import Locator
from csi_jax.runtime.text import listed
from csi_jax.streaming import replay, sources
from csi_jax.streaming.sources import Source
from csi_jax.survey.provenance import ANY, EACH
from csi_jax.survey.survey import Survey

Given = str | os.PathLike[str] | IO[bytes] | Survey


class Station(NamedTuple):
    """What one source gives of a sample."""

    name: str  # empty if it gives all of it
    antennas: np.ndarray
    given: Given


def assigned(locator: Locator, given: Sequence[Given]) -> list[Station]:
    """By NAME=SOURCE, or else in the model's order. One without a name gives whole samples."""
    layout, receivers = locator.layout, locator.model.reading.receivers
    names = [
        layout.station_names[at] if layout.station_names else str(at) for at in layout.stations
    ]
    labels = np.array(receivers or names)
    known = list(dict.fromkeys(labels.tolist()))
    pairs = [own.partition("=") if isinstance(own, str) else ("", "", "") for own in given]
    are_named = [bool(mark) and name in known for name, mark, _ in pairs]
    if len(given) == 1 and not are_named[0]:
        return [Station("", np.arange(layout.antennas), given[0])]
    if all(are_named):
        chosen, given = [name for name, _, _ in pairs], [text for _, _, text in pairs]
    else:
        chosen = [] if any(are_named) else known
    if len(set(chosen)) != len(given) or not given:
        stations = f"the stations {listed(known, 12)}" if known else "one station"
        remedy = ": give one for each, in that order, or each as NAME=SOURCE" * bool(known)
        raise InputError(f"there are {len(given)} sources, but the model has {stations}{remedy}")
    found = [
        Station(n, np.flatnonzero(labels == n), own) for n, own in zip(chosen, given, strict=True)
    ]
    return sorted(found, key=lambda station: known.index(station.name))


def opened(
    station: Station, locator: Locator, sender: str | None, channels: tuple[int, ...]
) -> Source:
    """A stored survey is read as the model's own was."""
    given = os.fspath(station.given) if isinstance(station.given, os.PathLike) else station.given
    shape, reading = (len(station.antennas), locator.input_shape[1]), locator.model.reading
    if isinstance(given, str) and not replay.is_stored(given):
        return sources.opened(given)
    if isinstance(given, str):
        if station.name:
            stations = range(max(len(reading.senders), 1))
            own = tuple(reading.channel(station.name, at) for at in stations)
            reading = dataclasses.replace(reading, receivers=(), channels=own)
        is_of_one = (
            len(reading.senders) == 1
            and "+" not in reading.senders[0]
            and reading.senders[0] != ANY
        )
        hints = Hints(
            shape=shape,
            labelled=False,
            usual=reading,
            sender=sender or (EACH if is_of_one else None),
            wifi_channels=channels,
        )
        given = load.load(given.removeprefix(replay.PREFIX), hints).survey
    if not isinstance(given, Survey):
        if not hasattr(given, "read"):
            raise InputError(f"a source is a binary file object, a path or a URL, not {given!r}")
        return sources.Pipe(given, str(getattr(given, "name", "the source")))
    if given.csi.shape[1:] != shape:
        raise InputError(
            f"{given.provenance.name or 'the survey'} has (antennas, subcarriers)"
            f" {given.csi.shape[1:]}, but the model takes {shape}"
        )
    return replay.Replay(given, shift(locator, given.subcarrier_order))


def shift(locator: Locator, order: str | None) -> int:
    """By which subcarriers in this order are rolled into the model's."""
    if order in (None, locator.layout.subcarrier_order):
        return 0
    half = locator.layout.subcarriers // 2
    return -half if order == "ascending" else half
