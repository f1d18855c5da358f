"""From files to a `Survey`: their samples, with positions from wherever those are kept."""

import dataclasses
import logging
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from csi_jax.errors import InputError, naming
from csi_jax.formats import (
    clocks,
    file_positions,
    joining,
    labelling,
    paths,
    position_files,
    position_log,
    readers,
)
from csi_jax.formats.containers import sheets
from csi_jax.formats.datasets import munich
from csi_jax.formats.part import Hints, Part, Positions
from csi_jax.runtime.files import PathLike
from csi_jax.survey import lazy
from csi_jax.survey.provenance import Provenance, Reading
from csi_jax.survey.survey import Survey

_log = logging.getLogger(__name__)
_COORDINATES = ("metres", "latlon", "lonlat")


@dataclasses.dataclass(frozen=True)
class Loaded:
    """A survey, and how its files were understood."""

    survey: Survey
    parts: dict[Path, Part]
    position_key: str | None


def load_survey(
    data: paths.Data,
    *,
    positions: PathLike | None = None,
    csi_key: str | None = None,
    position_key: str | None = None,
    axes: str | None = None,
    subcarrier_order: str | None = None,
    coordinates: str | None = None,
    stations: ArrayLike | None = None,
    position_pattern: str | None = None,
    values: str | None = None,
    sender: str | Sequence[str] | None = None,
    shape: str | tuple[int, int] | None = None,
    time_offset: float | None = None,
    receivers: str | Sequence[str] | None = None,
    wifi_channel: int | str | Sequence[int] | None = None,
) -> Survey:
    """Open a file, a folder, a glob or a list of them; or "munich", the built-in simulated survey.

    The format is found from the content. Large CSI stays on disk until it is used.

    Args:
      data: what to open.
      positions: a CSV, xlsx or array file in place of the data's own positions: one for each
        sample, a log with times, or a table with a `file` or a `spot` column. "book.xlsx#sheet"
        names a sheet.
      csi_key: the CSI's array; two with a comma for real and imaginary, or amplitude and phase.
      position_key: the positions' array; "x,y" for separate arrays or CSV columns.
      axes: the CSI's axes as stored, such as "subcarrier,antenna,sample,complex".
      subcarrier_order: "ascending" or "fft", where the format does not say.
      coordinates: "metres", "latlon" or "lonlat", where the positions' names do not say.
      stations: a label for each antenna's receiver, in place of what the files say.
      position_pattern: where the coordinates are in each file's or folder's name, such as
        "{x},{y}.csv" or "day{group}/spot_{x}_{y}/*". {spot} is a name in the table of `positions`,
        and {station} that of a receiver.
      values: what the numbers are, where their names do not say: "complex", "amplitude", "power",
        "db", "iq" or "qi" (interleaved), or "raw"; with "radians", "degrees" or "taps" if need be.
      sender: whose packets to take: a MAC address; or several, or "all", as stations; "A+B" or
        "any" as one device; or "each" as a device of its own.
      shape: the antennas and subcarriers of the packets to take, or of a table's rows, as "3x30".
      time_offset: seconds to add to the positions' times; negative for a log that is late.
      receivers: for a file from each receiver: "files", "folders", or their names as the paths have
        them, each as "name" or "name=text in the path"; "one" if there is only one receiver.
      wifi_channel: the channel of the packets to take, or those of several stations.
    """
    return with_flags(Hints(), **locals()).survey


def with_flags(known: Hints, data: paths.Data, **flags: Any) -> Loaded:
    """`load`, with the keywords of `load_survey` beside what is `known` from a model."""
    hints = dataclasses.replace(
        known,
        sender=_with_commas(flags.pop("sender")),
        receivers=_with_commas(flags.pop("receivers")),
        packet_shape=as_shape(flags.pop("shape")),
        wifi_channels=as_channels(flags.pop("wifi_channel")),
        **{k: flags.pop(k) for k in ("csi_key", "position_key", "axes", "values", "time_offset")},
    )
    return load(data, hints, **flags)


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


def load(
    data: paths.Data,
    hints: Hints,
    positions: PathLike | None = None,
    subcarrier_order: str | None = None,
    coordinates: str | None = None,
    stations: ArrayLike | None = None,
    position_pattern: str | None = None,
) -> Loaded:
    """`load_survey`, with a model's hints and with the account that `inspect` prints."""
    if coordinates not in (None, *_COORDINATES):
        raise InputError(f"coordinates must be one of {_COORDINATES}, not {coordinates!r}")
    if not math.isfinite(hints.time_offset or 0):
        raise InputError(f"--time_offset must be seconds, not {hints.time_offset}")
    files, name = paths.expand(data, deep=position_pattern is not None), paths.label(data)
    separate = None
    if positions is not None:
        separate = position_files.read(paths.located(positions, data), hints.position_key, None)
    with naming(name):
        if position_pattern is None:
            parts, separate = labelling.read(files, hints, separate, paths.tables_beside(data))
        else:
            parts, separate = labelling.by_pattern(files, hints, position_pattern, separate)
        readers.log_messages(parts)
        first, csi = next(iter(parts.values())), lazy.join([part.csi for part in parts.values()])
        group, time, track = joining.groups(parts), joining.times(parts), joining.tracks(parts)
        if separate is not None:
            separate = _with_checked_clock(
                separate, is_used=len(separate.values) != len(csi) or time is None
            )
        found = separate or joining.positions(parts)
        position, crs = labelling.in_metres(found, coordinates) if found else (None, None)
        is_log = bool(separate and time is not None and position_log.is_log(separate, time))
        if separate is not None and not is_log:
            if len(separate.values) != len(csi):
                raise InputError(
                    f"there are {len(csi)} CSI samples but {len(separate.values)} positions in"
                    f" {separate.key}{labelling.remedy(separate, parts)}"
                )
            group = group if separate.group is None else separate.group
            time = separate.time if time is None else time
            track = track if separate.track is None else separate.track
        if found and position is not None and (is_log or hints.time_offset):
            device = group if track is None else track
            log = found if is_log else position_log.of_samples(found.key, position, time, device)
            assert time is not None
            position = position_log.at_times(
                log, position, time, track if is_log else device, hints.time_offset or 0
            )
        if time is not None and clocks.stands_still(time):
            _log.warning("All samples of %s have the same time, which orders nothing.", name)
        if first.subcarrier_order and subcarrier_order not in (None, first.subcarrier_order):
            _log.warning("The subcarrier order of %s is known; the flag is ignored.", first.format)
        if isinstance(stations, str):
            stations = stations.split(",")
        survey = Survey(
            lazy.settle(csi),
            position,
            group,
            subcarrier_order=first.subcarrier_order or subcarrier_order,
            crs=crs,
            station=joining.stations(parts) if stations is None else stations,
            time=time,
            track=track,
        )
    no_positions = first.no_positions
    if found is None and (pattern := file_positions.likely_pattern(list(parts))):
        no_positions += f"; if the names are coordinates, give --position_pattern='{pattern}'"
    applied = next((part.values for part in parts.values() if part.values), "")
    survey.provenance = Provenance(
        name=name,
        credit=munich.CREDIT if name == munich.NAME else "",
        no_positions=no_positions,
        reading=Reading(
            values=applied,
            senders=first.senders,
            receivers=first.receivers,
            channels=first.channels,
            edition=hints.usual.edition,
        ),
        inputs=(
            *files,
            *([] if positions is None else [sheets.split(paths.located(positions, data))[0]]),
        ),
        time_offset=hints.time_offset,
        z_is_floor=bool(found and found.z_is_floor),
        **joining.files(parts),
    )
    return Loaded(survey, parts, found.key if found else None)


def _with_checked_clock(found: Positions, is_used: bool) -> Positions:
    """Times beside those of the samples, row by row, are not used, and so not warned of."""
    if found.time is None:
        return found
    device = found.group if found.track is None else found.track
    time, warnings = clocks.checked(found.time, device, found.is_time_bare)
    for text in warnings if is_used else ():
        _log.warning("%s: %s.", found.key, text)
    return dataclasses.replace(found, time=time)


def _with_commas(names: str | Sequence[str] | None) -> str | None:
    return names if names is None or isinstance(names, str) else ",".join(names)
