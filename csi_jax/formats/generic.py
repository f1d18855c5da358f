"""A user's own file: finds the CSI, the positions and the groups among its arrays."""

import dataclasses
import logging
from collections.abc import Iterable

import numpy as np

from csi_jax.errors import InputError
from csi_jax.formats import axes, axis_inference, channel_statistics, times, values
from csi_jax.formats.containers.stored import Contents, Stored, plain
from csi_jax.formats.part import Hints, Part, Positions
from csi_jax.survey import limits
from csi_jax.survey.survey import as_time

_log = logging.getLogger(__name__)
_CSI = (
    "csi h channel channels cfr csidata csimatrix channelmatrix hest hestimated hmatrix"
    " amplitude amplitudes amp csiamplitude csiamp"
).split()
_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"), ("real", "imaginary"))
_POSITIONS = (
    "position positions pos loc locs location locations coords coordinates xy xyz rposition"
    " uepos ueposition uepositions ueloc uelocation userposition userpositions rxpos"
).split()
_DEGREES = {"latlon": [1, 0, 2], "latlng": [1, 0, 2], "lonlat": [0, 1, 2]}
# Names of separate columns: x, y and height; then longitude, latitude and height.
METRE_COLUMNS = (
    ("x", "posx", "xpos", "positionx", "xposition", "xcoord", "east", "easting"),
    ("y", "posy", "ypos", "positiony", "yposition", "ycoord", "north", "northing"),
    ("z", "posz", "zpos", "positionz", "zposition", "zcoord", "height", "alt", "altitude"),
)
DEGREE_COLUMNS = (("lon", "lng", "long", "longitude"), ("lat", "latitude"), METRE_COLUMNS[2])
GROUPS = ("group", "groups")
FLOORS = ("floor", "floors", "floorid", "floorno", "floornumber", "storey", "story")
_STATIONS = ("station", "stations")


class NoCsi(InputError):
    """The file has nothing that could be CSI."""


def listing(contents: Contents) -> str:
    """What is in the file, for an error."""
    entries = [f"{name!r}: {array}" for name, array in list(contents.items())[:12]]
    return f"it holds {', '.join(entries) or 'no arrays'}{', …' * (len(contents) > 12)}"


def read(kind: str, contents: Contents, hints: Hints) -> Part:
    """The survey in a file's arrays.

    Values that cannot be interpreted are read as by --values=raw, with a warning. Ambiguous axes,
    and int8 that looks like interleaved I and Q, are errors.
    """
    try:
        arrays = find_csi(contents, hints.csi_key, hints.shape, values.are_raw(hints))
        return _read(kind, contents, arrays, hints)
    except (NoCsi, axis_inference.SuspectAxes):
        raise
    except InputError as error:
        if hints.values is not None or hints.usual.values or values.are_raw(hints):
            raise
        try:
            arrays = find_csi(contents, hints.csi_key, hints.shape, raw=True)
            part = _read(kind, contents, arrays, dataclasses.replace(hints, values="raw"))
        except InputError as again:
            # Beside positions, an array `mag` [samples, 3] is a magnetometer's.
            is_narrow = all(a.size <= 3 * max(a.shape, default=1) for a in contents.values())
            raise (NoCsi(error) if isinstance(again, NoCsi) and is_narrow else error) from None
        is_int8 = all(array.dtype == np.int8 for array in arrays.values())
        if is_int8 and channel_statistics.look_interleaved(part.csi):
            raise
        warning = f"{error}. Reading {','.join(arrays)} verbatim, as with --values=raw"
        return dataclasses.replace(part, warnings=(warning, *part.warnings))


def _read(kind: str, contents: Contents, arrays: Contents, hints: Hints) -> Part:
    key, encoded = ",".join(arrays), values.interpret(arrays, hints)
    others = {name: entry for name, entry in contents.items() if name not in arrays}
    positions = find_positions(others, hints.position_key, key) if hints.labelled else None
    counts = [] if hints.samples is None else [hints.samples]
    if positions is not None:
        counts = [n for n, d in (positions.values.shape, positions.values.T.shape) if d in (2, 3)]
    order, warnings = axis_inference.choose(kind, key, encoded, hints, counts)
    csi = encoded.decode(axes.arrange(encoded.array, order))
    amplitudes = encoded.array.dtype.kind != "c" and axes.COMPLEX not in order
    if amplitudes and 2 in encoded.array.shape and not (encoded.words or encoded.flag):
        values.require_amplitudes(key, encoded.array)  # its axis of two did not hold I and Q
    if positions is not None:
        positions = oriented(positions, None if counts == [1] else len(csi))
        shape = (len(csi), positions.values.shape[1])
        positions = dataclasses.replace(positions, values=np.broadcast_to(positions.values, shape))
    is_unspecified = hints.values is None and not (encoded.words or hints.verbatim or hints.shape)
    if is_unspecified and channel_statistics.look_like_taps(csi):
        warnings += (f"{key} looks like delay taps, not subcarriers: if so, give --values=taps",)
    group_keys, group = _named(others, GROUPS, key), None
    if len(group_keys) == 1 and (hints.labelled or contents[group_keys[0]].size == len(csi)):
        group = _usable(group_keys[0], contents).read().ravel()
        group = group.repeat(len(csi)) if len(group) == 1 else group
    time, track, is_bare = timing(others, key, len(csi))
    words = ", ".join(sorted(encoded.words)) or ("amplitudes only" if amplitudes else "")
    return Part(
        format=kind,
        csi=csi,
        layout=f"{key}: {next(iter(arrays.values()))} as {','.join(order)}"
        + (f" ({words})" if words else ""),
        subcarrier_order="ascending" if "taps" in encoded.words else None,
        axes=order,
        is_one_spot=counts == [1] and len(csi) > 1,
        values=encoded.flag,
        notes=encoded.notes,
        warnings=warnings,
        positions=positions,
        group=group,
        time=time,
        is_time_bare=is_bare,
        track=track,
        station=_station(others, key, csi.shape[1]),
        no_positions=f"it has no positions ({listing(contents)}): name them with --position_key,"
        " or give --positions=FILE",
    )


def timing(
    contents: Contents, near: str, samples: int
) -> tuple[np.ndarray | None, np.ndarray | None, bool]:
    """The samples' times and tracks, where the file has them; and whether the times are bare."""
    stems = {plain(key) for key in contents if plain(times.without_unit(key)[0]) in times.NAMES}
    time_keys, track_keys = (_named(contents, names, near) for names in (stems, times.TRACK_NAMES))
    time, track, is_bare = None, None, False
    if time_keys:
        name = min(time_keys, key=lambda key: plain(key) != "time")
        time = _vector(contents, name, samples, "iufmM", "a time for each of the {} samples")
        if time is not None:
            is_bare = time.dtype.kind not in "mM" and times.is_bare(name, time)
            time = as_time(time) if time.dtype.kind in "mM" else times.in_seconds(name, time)
    if track_keys:
        what = "a label for each of the {} samples"
        track = _vector(contents, track_keys[0], samples, "biufSU", what)
    return time, track, is_bare


def find_csi(
    contents: Contents, key: str | None, model: tuple[int, int] | None = None, raw: bool = False
) -> Contents:
    """The CSI's array, or the two that make it. With `raw`, no phase joins an amplitude."""
    choices = _csi_choices(contents, raw) if key is None else [_given(contents, key, "--csi_key")]
    if len(choices) > 1 and model is not None:
        choices = [c for c in choices if axes.can_be(contents[c[0]], model)] or choices
    if len(choices) > 1:
        names = " or ".join(",".join(choice) for choice in choices[:6])
        raise InputError(f"the CSI could be {names} ({listing(contents)}): choose with --csi_key")
    if not choices:
        raise NoCsi(f"no CSI was found ({listing(contents)}): name it with --csi_key")
    key, parts = ",".join(choices[0]), [_usable(name, contents) for name in choices[0]]
    for part in parts:
        if part.dtype.kind not in ("iufc" if len(parts) == 1 else "iuf") or len(part.shape) < 2:
            raise InputError(f"{key} cannot be CSI: it is {part}")
        if part.size == 0:
            raise InputError(f"{key} has no samples: it is {part}")
        limits.require(part.size * part.dtype.itemsize, limits.DECLARED_BYTES, "declared bytes")
    if len(parts) > 2 or parts[0].shape != parts[-1].shape:
        raise InputError(f"{key} must be two parts, or amplitude and phase, of one shape")
    return dict(zip(choices[0], parts, strict=True))


def find_positions(contents: Contents, key: str | None, near: str = "") -> Positions | None:
    """The positions as stored, with their samples along either axis."""
    if key is not None:
        choices = [_given(contents, key, "--position_key")]
    else:
        choices = [[name] for name in _named(contents, [*_POSITIONS, *_DEGREES], near)]
        for columns in (METRE_COLUMNS, DEGREE_COLUMNS) if not choices else ():
            x, y, z = (_named(contents, names, near) for names in columns)
            choices += [[a, b, *z[:1]] for a in x for b in y]
    if len(choices) > 1:
        names = " or ".join(",".join(choice) for choice in choices[:6])
        raise InputError(
            f"the positions could be {names} ({listing(contents)}): choose with --position_key"
        )
    if not choices:
        return None
    return _positions(contents, choices[0])


def own_positions(contents: Contents, hints: Hints, samples: int) -> Positions | None:
    """The positions [samples, 2 or 3] among a file's arrays, if they are wanted and there."""
    found = find_positions(contents, hints.position_key) if hints.labelled else None
    return None if found is None else oriented(found, samples)


def oriented(positions: Positions, samples: int | None) -> Positions:
    """Positions as [samples, 2 or 3]."""
    table = positions.values
    fits = [v for v in (table, table.T) if v.shape[1] in (2, 3)]
    table = next((v for v in fits if len(v) == samples), fits[0])
    if samples is not None and len(table) != samples:
        raise InputError(f"there are {samples} CSI samples but {len(table)} positions")
    order = _DEGREES.get(plain(positions.key))
    if order is not None:
        return dataclasses.replace(
            positions, values=table[:, order[: table.shape[1]]], degrees=True
        )
    return dataclasses.replace(positions, values=table)


def degree_order(names: list[str]) -> list[str] | None:
    """Column names with the longitude first, if they are those of degrees."""
    for first, second in (names[:2], names[1::-1]):
        if plain(first) in DEGREE_COLUMNS[0] and plain(second) in DEGREE_COLUMNS[1]:
            return [first, second, *names[2:]]
    return None


def _positions(contents: Contents, names: list[str]) -> Positions:
    degrees = degree_order(names) if len(names) > 1 else None
    key, arrays = ",".join(names), [_usable(name, contents) for name in degrees or names]
    shape: tuple[int, ...] = (len(arrays), arrays[0].size)
    if len(arrays) == 1:
        shape = tuple(size for size in arrays[0].shape if size > 1)
        shape = (1, *shape) if shape in ((2,), (3,)) else shape
    right = len(shape) == 2 and {2, 3} & set(shape) and len({a.size for a in arrays}) == 1
    if not right or any(array.dtype.kind not in "iuf" for array in arrays):
        raise InputError(
            f"{key} cannot be positions [samples, 2 or 3] ({listing(contents)}):"
            " name others with --position_key"
        )
    limits.require(max(shape), limits.SAMPLES, "positions")
    table = np.stack([array.read().ravel() for array in arrays]).astype(np.float64).reshape(shape)
    return Positions(table if len(arrays) == 1 else table.T, key, degrees is not None)


def _named(contents: Contents, names: Iterable[str], near: str = "") -> list[str]:
    """Keys with one of these names: those beside `near` if there are any, and each array once."""
    wanted = set(names)
    found = list({id(contents[k]): k for k in contents if plain(k) in wanted}.values())
    scope = near.partition(",")[0].rpartition("/")[0]
    return [key for key in found if key.rpartition("/")[0] == scope and near] or found


def _station(contents: Contents, near: str, antennas: int) -> np.ndarray | None:
    """Each antenna's station. An array of that name that cannot be this is ignored."""
    for name in _named(contents, _STATIONS, near)[:1]:
        what = "a label for each of the {} antennas"
        labels = _vector(contents, name, antennas, "biufSU", what)
        if labels is None or labels.dtype.kind != "f" or (labels == np.round(labels)).all():
            return labels
        _log.warning("%s is not %s, and is ignored.", name, what.format(antennas))
    return None


def _vector(contents: Contents, name: str, count: int, kinds: str, what: str) -> np.ndarray | None:
    """An optional array of so many values. One that does not fit is ignored."""
    array = contents[name]
    if array.size == count and count in array.shape and array.dtype.kind in kinds:
        return array.read().ravel()
    _log.warning("%s is %s, not %s, and is ignored.", name, array, what.format(count))
    return None


def _csi_choices(contents: Contents, raw: bool) -> list[list[str]]:
    """Each way to find CSI among the arrays: one key, two parts, or amplitude and phase."""
    named = [[name] for name in _named(contents, _CSI)] + list(_pairs(contents))
    # Amplitudes beside complex CSI are derived from it.
    whole = [keys for keys in named if len(keys) == 2 or contents[keys[0]].dtype.kind in "cO"]
    unnamed = [[name] for name, array in contents.items() if _looks_like_csi(array, contents)]
    if raw:
        spectra = [keys for keys in whole if "cir" not in plain(keys[0])]
        return spectra or whole or named or unnamed
    kinds = {key: values.by_name(key) for key, array in contents.items() if len(array.shape) > 1}
    magnitudes = [[key] for key, kind in kinds.items() if kind in ("amplitude", "db")]
    magnitudes = [keys for keys in named if keys not in magnitudes] + magnitudes
    polar = [
        [magnitude, phase]
        for magnitude, *_ in magnitudes
        for phase, kind in kinds.items()
        if kind in values.PHASES
        and contents[magnitude].shape == contents[phase].shape
        and magnitude.rpartition("/")[0] == phase.rpartition("/")[0]
    ]
    polar = [keys for keys in polar if kinds.get(keys[0]) != "db"] or polar
    taps = [[key] for key, kind in kinds.items() if kind == "taps"]
    polar = polar if named or not unnamed else []
    return whole or polar or named or unnamed or magnitudes or taps


def _pairs(contents: Contents) -> Iterable[list[str]]:
    """Real and imaginary arrays such as H_Re and H_Im, real_csi and imag_csi, or csi/real."""
    keys = {(key.rpartition("/")[0], plain(key)): key for key in contents}
    for (scope, name), key in keys.items():
        for real, imag in _PARTS:
            for stem, other in (
                (name.removesuffix(real), name.removesuffix(real) + imag),
                (name.removeprefix(real), imag + name.removeprefix(real)),
            ):
                if stem != name and (stem in (*_CSI, "cir") or not stem) and (scope, other) in keys:
                    yield [key, keys[scope, other]]
                    break


def _looks_like_csi(array: Stored, contents: Contents) -> bool:
    """Without a usual name: any complex array, or a real one of three axes that is alone."""
    if len(contents) == 1 and array.refusal:
        return True
    alone = len(contents) == 1 and len(array.shape) > 2
    return len(array.shape) >= 2 and (array.dtype.kind == "c" or alone)


def _given(contents: Contents, keys: str, flag: str) -> list[str]:
    found = []
    for key in [keys] if keys in contents else keys.split(","):
        path = key.strip().strip("/").lower().replace(".", "/")
        same = [key] if key in contents else [k for k in contents if k.lower() == path]
        same = same or [k for k in contents if k.lower().endswith(f"/{path}")]
        if len(same) != 1:
            raise InputError(f"{flag}={keys} does not name one array: {listing(contents)}")
        found += same
    return found


def _usable(name: str, contents: Contents) -> Stored:
    if contents[name].refusal:
        raise InputError(f"{name} is {contents[name].refusal}")
    return contents[name]
