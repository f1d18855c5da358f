"""From files to a `Survey`: their samples, with positions from wherever those are kept."""

import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from csi_jax.errors import naming
from csi_jax.formats import (
    clocks,
    file_positions,
    flags,
    joining,
    keys,
    labelling,
    paths,
    position_files,
    position_join,
    position_log,
    readers,
)
from csi_jax.formats.containers import tables
from csi_jax.formats.datasets import munich
from csi_jax.formats.part import Hints, Part, Positions
from csi_jax.runtime.files import PathLike
from csi_jax.survey import lazy
from csi_jax.survey.provenance import Provenance, Reading
from csi_jax.survey.survey import Survey

if TYPE_CHECKING:
    from pandas import DataFrame

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Loaded:
    """A survey, and how its files were understood."""

    survey: Survey
    parts: dict[Path, Part]
    position_key: str | None


def load_survey(
    data: "paths.Data | DataFrame",
    *,
    positions: "PathLike | DataFrame | None" = None,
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
    """Open a file, a folder, a glob, a list of them, a DataFrame, or the simulated "munich".

    The format is found from the content. Large CSI stays on disk until it is used.

    Args:
      data: what to open.
      positions: a table or an array file in place of the data's own positions: one for each
        sample, a log with times, or a table with a `file` or a `spot` column. "book.xlsx#sheet"
        names a sheet.
      csi_key: the CSI's array; two with a comma for real and imaginary, or amplitude and phase.
      position_key: the positions' array; "x,y" for separate arrays or columns.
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
      shape: the antennas and subcarriers of the packets to take, or of flat rows, as "3x30".
      time_offset: seconds to add to the positions' times; negative for a log that is late.
      receivers: for a file from each receiver: "files", "folders", or their names as the paths have
        them, each as "name" or "name=text in the path"; "one" if there is only one receiver.
      wifi_channel: the channel of the packets to take, or those of several stations.
    """
    return with_flags(Hints(), **locals()).survey


def with_flags(known: Hints, data: Any, **given: Any) -> Loaded:
    """`load`, with the keywords of `load_survey` beside what is `known` from a model."""
    return load(data, dataclasses.replace(known, **flags.parsed(given)))


def load(data: Any, hints: Hints) -> Loaded:
    """`load_survey`, with a model's hints and with the account that `inspect` prints."""
    if tables.is_frame(data):
        hints, data = dataclasses.replace(hints, frame=data), "DataFrame"
        files = [Path(data)]
    else:
        files = paths.expand(data, deep=hints.position_pattern is not None)
    name, source = paths.label(data), hints.positions
    if source is not None and not tables.is_frame(source):
        source = paths.located(source, data)
    separate = None if source is None else position_files.read(source, hints)
    with naming(name):
        if hints.position_pattern is None:
            parts, separate = labelling.read(files, hints, separate, paths.tables_beside(data))
        else:
            parts, separate = labelling.by_pattern(files, hints, hints.position_pattern, separate)
        readers.log_messages(parts)
        found = separate or joining.positions(parts)
        flags.require_used(hints, parts.values(), found)
        survey, z_is_floor = _survey(parts, found, separate is not None, hints)
    if survey.time is not None and clocks.stands_still(survey.time):
        _log.warning("All samples of %s have the same time, which orders nothing.", name)
    first = next(iter(parts.values()))
    no_positions = first.no_positions
    if found is None and (pattern := file_positions.likely_pattern(list(parts))):
        no_positions += f"; if the names are coordinates, give --position_pattern='{pattern}'"
    read = filter(None, (separate, *parts.values(), *(part.positions for part in parts.values())))
    inputs = (files if hints.frame is None else []) + [f for rows in read for f in rows.inputs]
    survey.provenance = Provenance(
        name=name,
        credit=munich.CREDIT if name == munich.NAME else "",
        no_positions=no_positions,
        reading=Reading(
            values=next((part.values for part in parts.values() if part.values), ""),
            senders=first.senders,
            receivers=first.receivers,
            channels=first.channels,
            edition=hints.usual.edition,
            z_is_floor=z_is_floor,
        ),
        inputs=tuple(dict.fromkeys(inputs)),
        time_offset=hints.time_offset,
        z_is_floor=z_is_floor,
        **joining.files(parts),
    )
    return Loaded(survey, parts, found.key if found else None)


def _survey(
    parts: dict[Path, Part], found: Positions | None, is_separate: bool, hints: Hints
) -> tuple[Survey, bool]:
    """And whether its z is the floor."""
    first, csi = next(iter(parts.values())), lazy.join([part.csi for part in parts.values()])
    group, track = joining.groups(parts, hints.is_earlier_run), joining.tracks(parts)
    time, position, crs, z_is_floor = joining.times(parts), None, None, False
    if found is not None:
        found, crs = labelling.in_metres(found, hints.coordinates)
        before, is_log = group if track is None else track, False
        if is_separate:
            found, is_log = position_join.of_samples(found, parts, before, hints)
        time = found.time if time is None else time
        group = group if found.group is None else found.group
        track = track if found.track is None else found.track
        series = group if track is None else track
        if keys.run_at_once(time, before, series) and not hints.is_earlier_run:
            series = track = keys.paired(len(csi), before, series)  # labels must not mix two walks
        if hints.time_offset and not is_log:  # the samples' own positions serve as a log
            log, own = dataclasses.replace(found, time=time), keys.paired(len(csi), series)
            found = position_log.at_times(log, own, time, own, hints.time_offset)
        position, z_is_floor = labelling.with_storeys(found.values, hints)
    stations = hints.stations.split(",") if isinstance(hints.stations, str) else hints.stations
    return Survey(
        lazy.settle(csi),
        position,
        group,
        subcarrier_order=first.subcarrier_order or hints.subcarrier_order,
        crs=crs,
        station=joining.stations(parts) if stations is None else stations,
        time=time,
        track=track,
    ), z_is_floor
