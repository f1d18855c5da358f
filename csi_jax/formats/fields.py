"""What goes with CSI, found by name among a file's arrays or columns: positions, times, labels."""

import dataclasses
import logging
import re
from collections.abc import Collection

import numpy as np

from csi_jax.errors import InputError
from csi_jax.formats import times
from csi_jax.formats.containers.stored import Contents, Stored, plain
from csi_jax.formats.part import Hints, Positions
from csi_jax.survey import limits
from csi_jax.survey.provenance import Edition
from csi_jax.survey.survey import as_time

_log = logging.getLogger(__name__)
_NAMES = {
    "position": "position positions pos loc locs location locations coords coordinates xy xyz"
    " rposition uepos ueposition uepositions ueloc uelocation userposition userpositions rxpos"
    " latlon latlng lonlat",
    "x": "x posx xpos positionx xposition xcoord east easting",
    "y": "y posy ypos positiony yposition ycoord north northing",
    "z": "z posz zpos positionz zposition zcoord height alt altitude",
    "lon": "lon lng long longitude",
    "lat": "lat latitude",
    "floor": "floor floors floorid floorno floornumber storey story",
    "time": " ".join(times.NAMES),
    "group": "group groups",
    "track": "track tracks trackid",
    "device": "device devices deviceid",
    "file": "file files filename filepath path folder foldername directory dir",
    "station": "station stations receiver rx anchor anchorid",
    "spot": "spot point rp",
    "sample": "sample sampleid index id moment packet seq",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
COORDINATES = ("x", "y", "z", "lon", "lat", "floor")
KEYS = ("group", "track", "device")
LABELS = (*KEYS, "file", "station", "spot", "sample")
_DEGREES = {"latlon": [1, 0, 2], "latlng": [1, 0, 2], "lonlat": [0, 1, 2]}
_UNIT = re.compile(r"\s*[(\[].*|[\s_]+(in )?([cmk]?m|ft|met(er|re)s?|deg(rees)?)$")
_METRES = {"mm": 1e-3, "cm": 1e-2, "km": 1e3, "ft": 0.3048}


def role(key: str) -> str | None:
    """One of `_NAMES`, by a name with or without its unit."""
    return _ROLES.get(_stem(key))


def unit_of(name: str) -> str:
    """The unit of length that a name ends in, if any."""
    found = re.search(r"(?<![a-z])([cmk]?m|ft|met(?:er|re)s?)[\s)\]]*$", name.lower())
    return found[1] if found else ""


def as_column(heading: str) -> str:
    """A slash in a heading, as in x/mm or /odom/x, does not make a path."""
    return heading.replace("/", " ").strip()


def names_positions(headings: list[str], key: str | None) -> bool:
    """Whether these columns have positions in them."""
    if key is not None:
        stems = {_stem(as_column(heading)) for heading in headings}
        return all(_stem(as_column(name)) in stems for name in key.split(","))
    return any(set(map(role, headings)) >= pair for pair in ({"x", "y"}, {"lon", "lat"}))


def listing(contents: Contents) -> str:
    """What is in the file, for an error."""
    entries = [f"{name!r}: {array}" for name, array in list(contents.items())[:12]]
    return f"it holds {', '.join(entries) or 'no arrays'}{', …' * (len(contents) > 12)}"


def positions(contents: Contents, hints: Hints, near: str = "") -> Positions | None:
    """As stored, with their samples along either axis."""
    of = {name: _having(contents, name, near) for name in ("position", *COORDINATES)}
    if hints.position_key is not None:
        choices = [given(contents, hints.position_key, "--position_key")]
    else:
        pairs = [[a, b] for x, y in ("xy", ("lon", "lat")) for a in of[x] for b in of[y]]
        choices = [[key] for key in of["position"]] or [[*pair, *of["z"][:1]] for pair in pairs]
    if len(choices) > 1:
        options = " or ".join(",".join(choice) for choice in choices[:6])
        raise InputError(
            f"the positions could be {options} ({listing(contents)}): choose with --position_key"
        )
    if not choices:
        return None
    (names,), is_current = choices, hints.usual.edition == Edition.CURRENT
    if hints.position_key is None:
        names = names + of["floor"][:1] if is_current else names
    if not (is_current and len(names) > 1 and role(names[-1]) == "floor"):
        return _positions(contents, names, is_current)
    return _with_floor(_positions(contents, names[:-1], is_current), contents, names[-1])


def own_positions(contents: Contents, hints: Hints, samples: int) -> Positions | None:
    """The positions of a file's samples, if they are wanted and there."""
    found = positions(contents, hints) if hints.labelled else None
    return None if found is None else oriented(found, samples)


def orientations(found: Positions) -> list[np.ndarray]:
    """One array may have its samples along either axis."""
    if "," in found.key:
        return [found.values]
    return [values for values in (found.values, found.values.T) if values.shape[1] in (2, 3)]


def oriented(found: Positions, samples: int | None) -> Positions:
    """With a row for each sample."""
    fits = orientations(found)
    values = next((v for v in fits if len(v) == samples), fits[0])
    if samples is not None and len(values) != samples:
        raise InputError(f"there are {samples} CSI samples but {len(values)} positions")
    if order := _DEGREES.get(plain(found.key)):
        return dataclasses.replace(found, values=values[:, order[: values.shape[1]]], degrees=True)
    return dataclasses.replace(found, values=values)


def time(contents: Contents, near: str, samples: int) -> tuple[np.ndarray | None, bool]:
    """In seconds, and whether nothing gave their unit."""
    name = min(_having(contents, "time", near), key=lambda key: plain(key) != "time", default=None)
    found = _vector(contents, name, [samples], "iufmM", f"{samples} times") if name else None
    if name is None or found is None:
        return None, False
    if found.dtype.kind in "mM":
        return as_time(found), False
    return times.in_seconds(name, found)


def labels(
    contents: Contents, near: str, count: int, roles: Collection[str]
) -> dict[str, np.ndarray]:
    """Those that the file has, [count] each. A single one stands for all."""
    found = {}
    for name in roles:
        for key in _having(contents, name, near)[:1]:
            if name == "sample" and contents[key].size != count:
                continue  # an `index` or `id` of something else
            own = _vector(contents, key, [1, count], "biufmMSUO", f"{count} labels")
            if own is None and name == "group":
                raise InputError(f"{key} is {contents[key]}, not the groups of {count} samples")
            if own is not None and (own.dtype.kind != "U" or own.any()):
                found[name] = own.repeat(count // len(own))
    return found


def given(contents: Contents, keys: str, flag: str) -> list[str]:
    """The arrays or columns that a flag names."""
    found = []
    for key in [keys] if keys in contents else keys.split(","):
        path = key.strip().strip("/").lower().replace(".", "/")
        same = [key] if key in contents else [k for k in contents if k.lower() == path]
        same = same or [k for k in contents if k.lower().endswith(f"/{path}")]
        same = same or [k for k in contents if "/" not in k and names_positions([k], key)]
        if len(same) != 1:
            raise InputError(f"{flag}={keys} does not name one array: {listing(contents)}")
        found += same
    return found


def usable(name: str, contents: Contents) -> Stored:
    """An array, unless its container refuses to read it."""
    if contents[name].refusal:
        raise InputError(f"{name} is {contents[name].refusal}")
    return contents[name]


def nearest(contents: Contents, keys: list[str], near: str = "") -> list[str]:
    """Each array once; and only those beside `near`, if there are any."""
    found = list({id(contents[key]): key for key in keys}.values())
    scope = near.partition(",")[0].rpartition("/")[0]
    return [key for key in found if key.rpartition("/")[0] == scope and near] or found


def _having(contents: Contents, wanted: str, near: str) -> list[str]:
    return nearest(contents, [key for key in contents if role(key) == wanted], near)


def _stem(key: str) -> str:
    return plain(_UNIT.sub("", times.without_unit(key.strip())[0].lower()))


def _positions(contents: Contents, names: list[str], in_metres: bool) -> Positions:
    key, degrees = ",".join(names), set(map(role, names[:2])) == {"lon", "lat"}
    names = [*names[1::-1], *names[2:]] if degrees and role(names[0]) == "lat" else names
    arrays = [usable(name, contents) for name in names]
    shape: tuple[int, ...] = (len(arrays), arrays[0].size)
    if len(arrays) == 1:
        shape = tuple(size for size in arrays[0].shape if size > 1)
        shape = (1, *shape) if shape in ((2,), (3,)) else shape
    if len(shape) != 2 or not {2, 3} & set(shape) or len({a.size for a in arrays}) > 1:
        raise InputError(
            f"{key} cannot be positions [samples, 2 or 3] ({listing(contents)}):"
            " name others with --position_key"
        )
    limits.require(max(shape), limits.SAMPLES, "positions")
    units = [unit_of(name) if in_metres else "" for name in names]
    if "" in units[:2] and not degrees and _METRES.keys() & units:
        raise InputError(f"only some of {key} name a unit: give each its own, as in x (m)")
    scales = [_METRES.get(unit, 1) for unit in units]
    values = np.stack([_numbers(contents, name).ravel() for name in names]) * np.c_[scales]
    if len(names) == 1:
        return Positions(values.reshape(shape), key)
    return Positions(values[: 2 if np.isnan(values[2:]).all() else 3].T, key, degrees)


def _with_floor(found: Positions, contents: Contents, name: str) -> Positions:
    """An array of another length is something else, such as the size of the floor."""
    rows = oriented(found, None)
    if contents[name].size not in (1, len(rows.values)):
        return found
    values = np.pad(rows.values, ((0, 0), (0, 4 - rows.values.shape[1])), constant_values=np.nan)
    try:
        values[:, 3] = contents[name].read().ravel()
    except ValueError as error:
        remedy = f"number the floors, or leave them out with --position_key={found.key}"
        raise InputError(f"{name} cannot be the storeys ({error}): {remedy}") from error
    return dataclasses.replace(rows, values=values, key=f"{found.key},{name}")


def _numbers(contents: Contents, name: str) -> np.ndarray:
    if usable(name, contents).dtype.kind not in "iuf":
        raise InputError(f"{name} is {contents[name]}, not coordinates: give --position_key")
    return contents[name].read().astype(np.float64)


def _vector(
    contents: Contents, name: str, counts: list[int], kinds: str, what: str
) -> np.ndarray | None:
    """An array that does not fit is of something else, such as the packets of another sensor."""
    array = contents[name]
    is_vector = array.size in counts and array.size in (1, *array.shape) and not array.refusal
    if is_vector and array.dtype.kind in kinds:
        return array.read().ravel().astype(str if array.dtype.kind in "OU" else array.dtype)
    _log.warning("%s is %s, not %s, and is ignored.", name, array, what)
    return None
