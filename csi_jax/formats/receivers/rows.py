"""A table with a row for each moment and receiver, as samples of several stations."""

import dataclasses

import natsort
import numpy as np

from csi_jax.errors import InputError
from csi_jax.formats import keys
from csi_jax.formats.part import Hints, Part
from csi_jax.formats.receivers import joining
from csi_jax.runtime.text import listed
from csi_jax.survey.provenance import Edition

_JOINED = 0.75  # samples for each row, at most; otherwise the stations are a surveyor's spots


def joined(part: Part, station: np.ndarray, hints: Hints) -> Part:
    """Rows are of one moment if all else that they say is equal; or, failing that, by time."""
    usual = hints.usual.receiver_names
    if hints.usual.edition < Edition.CURRENT or hints.receivers or (hints.shape and not usual):
        return part
    if hints.samples == len(station) and not usual:  # each row has a position of its own
        return part
    names = usual or natsort.natsorted(set(station.tolist()))
    if unknown := set(station.tolist()) - set(names):
        raise InputError(f"the model's receivers are {listed(usual, 12)}, not {listed(unknown)}")
    if len(names) == 1:
        return part
    sample = part.labels.get("sample")
    is_row_number = sample is not None and len(set(sample)) == len(sample)
    place = np.nan_to_num(part.positions.values).T if part.positions else []
    said = [part.time, part.group, part.track, None if is_row_number else sample, *place]
    moment = keys.paired(len(station), *said)
    turn = keys.occurrence(keys.paired(len(station), moment, station))
    moment = keys.paired(len(station), moment, turn)
    table = np.full((moment.max() + 1, len(names)), -1)
    for at, name in enumerate(names):
        table[moment[station == name], at] = np.flatnonzero(station == name)
    moments = None if part.time is None else part.time[table.max(axis=1)], table, set[str]()
    if part.time is not None and len(table) > _JOINED * len(station):
        track = keys.paired(len(station), part.group, part.track)
        own = (np.where(station == name, part.time, np.nan) for name in names)
        logs = [dataclasses.replace(part, time=time, labels={"track": track}) for time in own]
        moments = joining.moments(logs, at_one_spot=False, in_one_table=True)
    if len(moments[1]) > _JOINED * len(station) and not usual:
        return part
    is_guess = not hints.at_one_spot and all(own is None for own in said)
    if is_guess and len(set((table >= 0).sum(axis=0)) - {0}) > 1:
        raise InputError(
            "its receivers have different numbers of rows, and nothing says which go together: add"
            " a column `sample` or `time`; or, if they are no receivers, give --receivers=one"
        )
    return joining.of_stations(
        [part] * len(names), dict.fromkeys(names, part.csi.shape[1]), moments
    )
