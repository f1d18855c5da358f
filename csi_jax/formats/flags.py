"""The flags that say how to read files. Each is used, or else refused."""

import math
import re
from collections.abc import Collection, Sequence
from typing import Any

from csi_jax.errors import InputError
from csi_jax.formats import fields, values
from csi_jax.formats.part import Hints, Part, Positions
from csi_jax.runtime.text import listed

_COORDINATES = ("metres", "latlon", "lonlat")


def parsed(flags: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `load_survey` as fields of `Hints`."""
    if flags["coordinates"] not in (None, *_COORDINATES):
        raise InputError(f"coordinates must be one of {_COORDINATES}, not {flags['coordinates']!r}")
    if not math.isfinite(flags["time_offset"] or 0):
        raise InputError(f"--time_offset must be seconds, not {flags['time_offset']}")
    found = {
        "sender": _with_commas(flags.pop("sender")),
        "receivers": _with_commas(flags.pop("receivers")),
        "packet_shape": as_shape(flags.pop("shape")),
        "wifi_channels": as_channels(flags.pop("wifi_channel")),
    }
    return flags | found


def as_shape(shape: str | tuple[int, int] | None) -> tuple[int, int] | None:
    """Antennas and subcarriers, from text such as 3x30."""
    if shape is None:
        return None
    match = re.fullmatch(r"\W*([1-9]\d*)\s*[x×,*]\s*([1-9]\d*)\W*", str(shape).lower())
    if match is None:
        raise InputError(f"--shape={shape} must be antennas and subcarriers, such as 3x30")
    return int(match[1]), int(match[2])


def as_channels(channels: int | str | Sequence[int] | None) -> tuple[int, ...]:
    """Wi-Fi channels, from text such as 1,6,11."""
    if channels is None:
        return ()
    if not re.fullmatch(r"[\s(\[]*[1-9]\d*([\s,]+[1-9]\d*)*[\s,)\]]*", str(channels)):
        raise InputError(f"--wifi_channel={channels} must be a channel's number, or several")
    return tuple(map(int, re.findall(r"\d+", str(channels))))


def require_used(hints: Hints, parts: Collection[Part], found: Positions | None) -> None:
    """Judged by what was read, so that no reader has to know the flags that it lacks."""
    first = next(iter(parts))
    antennas, subcarriers = hints.packet_shape or first.csi.shape[1:]
    stations = 1 if first.station is None else len(set(first.station.tolist()))
    keys = found.key.rpartition(": ")[2].split(",") if found else []
    is_unused = {
        "csi_key": hints.csi_key
        and not any(part.axes or part.layout.startswith(f"{hints.csi_key}:") for part in parts),
        "axes": hints.axes and not any(part.axes for part in parts),
        "values": values.parse(hints.values) - {"raw", "complex"}
        and not any(part.values for part in parts),
        "sender": hints.sender and not any(part.senders for part in parts),
        "wifi_channel": hints.wifi_channels and not any(part.channels for part in parts),
        "shape": hints.packet_shape
        and first.csi.shape[1:] not in [(antennas * n, subcarriers) for n in (1, stations)],
        "subcarrier_order": hints.subcarrier_order
        and first.subcarrier_order not in (None, hints.subcarrier_order),
        "position_key": hints.position_key
        and hints.labelled
        and not fields.names_positions(keys, hints.position_key),
        "coordinates": hints.coordinates and hints.labelled and not found,
        "time_offset": hints.time_offset and hints.labelled and not found,
    }
    if unused := [f"--{name}" for name, is_so in is_unused.items() if is_so]:
        positions = f"positions from {found.key}" if found else "no positions"
        order = f" in {first.subcarrier_order} order" if first.subcarrier_order else ""
        raise InputError(
            f"{listed(unused)} cannot apply to {first.format}, with {first.csi.shape[1]}x"
            f"{first.csi.shape[2]} values{order} and {positions}: leave it out"
        )


def _with_commas(names: str | Sequence[str] | None) -> str | None:
    return names if names is None or isinstance(names, str) else ",".join(names)
