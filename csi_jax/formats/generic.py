"""A user's own file: finds the CSI, the positions and the groups among its arrays."""

import dataclasses
import logging
from collections.abc import Iterable

import numpy as np

from csi_jax.errors import InputError
from csi_jax.formats import axes, axis_inference, channel_statistics, fields, values
from csi_jax.formats.containers.stored import Contents, Stored, plain
from csi_jax.formats.part import Hints, Part
from csi_jax.survey import limits

_log = logging.getLogger(__name__)
_CSI = (
    "csi h channel channels cfr csidata csimatrix channelmatrix hest hestimated hmatrix"
    " amplitude amplitudes amp csiamplitude csiamp"
).split()
_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"), ("real", "imaginary"))


class NoCsi(InputError):
    """The file has nothing that could be CSI."""


def read(kind: str, contents: Contents, hints: Hints) -> Part:
    """The survey in a file's arrays. Whatever is ambiguous is an error that names a flag."""
    arrays = find_csi(contents, hints.csi_key, hints.shape, values.are_raw(hints))
    key, encoded = ",".join(arrays), values.interpret(arrays, hints)
    others = {name: entry for name, entry in contents.items() if name not in arrays}
    positions = fields.positions(others, hints, key) if hints.labelled else None
    counts = [] if hints.samples is None else [hints.samples]
    if positions is not None:
        counts = list(map(len, fields.orientations(positions)))
    encoded = axis_inference.unflattened(key, encoded, hints)
    order, warnings = axis_inference.choose(kind, key, encoded, hints, counts)
    csi = encoded.decode(axes.arrange(encoded.array, order))
    amplitudes = encoded.array.dtype.kind != "c" and axes.COMPLEX not in order
    if amplitudes and 2 in encoded.array.shape and not (encoded.words or encoded.flag):
        values.require_amplitudes(key, encoded.array)  # its axis of two did not hold I and Q
    if positions is not None:
        positions = fields.oriented(positions, None if counts == [1] else len(csi))
        shape = (len(csi), positions.values.shape[1])
        positions = dataclasses.replace(positions, values=np.broadcast_to(positions.values, shape))
    is_unspecified = hints.values is None and not (encoded.words or hints.verbatim or hints.shape)
    if is_unspecified and channel_statistics.look_like_taps(csi):
        warnings += (f"{key} looks like delay taps, not subcarriers: if so, give --values=taps",)
    words = ", ".join(sorted(encoded.words)) or ("amplitudes only" if amplitudes else "")
    time, is_bare = fields.time(others, key, len(csi))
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
        time=time,
        is_time_bare=is_bare,
        labels=labels(others, key, len(csi), hints),
        station=_station(others, key, csi.shape[1]),
        no_positions=f"it has no positions ({fields.listing(contents)}): name them with"
        " --position_key, or give --positions=FILE",
    )


def labels(contents: Contents, near: str, count: int, hints: Hints) -> dict[str, np.ndarray]:
    """The samples' keys among these arrays."""
    if not hints.is_earlier_run:
        return fields.labels(contents, near, count, (*fields.KEYS, "sample"))
    vectors = {key: array for key, array in contents.items() if array.shape}
    return fields.labels(vectors, near, count, ("group", "track"))


def find_csi(
    contents: Contents, key: str | None, model: tuple[int, int] | None = None, raw: bool = False
) -> Contents:
    """The CSI's array, or the two that make it. With `raw`, no phase joins an amplitude."""
    choices = (
        _csi_choices(contents, raw) if key is None else [fields.given(contents, key, "--csi_key")]
    )
    if len(choices) > 1 and model is not None:
        choices = [c for c in choices if axes.can_be(contents[c[0]], model)] or choices
    if len(choices) > 1:
        names = " or ".join(",".join(choice) for choice in choices[:6])
        raise InputError(
            f"the CSI could be {names} ({fields.listing(contents)}): choose with --csi_key"
        )
    if not choices:
        raise NoCsi(f"no CSI was found ({fields.listing(contents)}): name it with --csi_key")
    key, parts = ",".join(choices[0]), [fields.usable(name, contents) for name in choices[0]]
    for part in parts:
        if part.dtype.kind not in ("iufc" if len(parts) == 1 else "iuf") or len(part.shape) < 2:
            raise InputError(f"{key} cannot be CSI: it is {part}")
        if part.size == 0:
            raise InputError(f"{key} has no samples: it is {part}")
        limits.require(part.size * part.dtype.itemsize, limits.DECLARED_BYTES, "declared bytes")
    if len(parts) > 2 or parts[0].shape != parts[-1].shape:
        raise InputError(f"{key} must be two parts, or amplitude and phase, of one shape")
    return dict(zip(choices[0], parts, strict=True))


def _station(contents: Contents, near: str, antennas: int) -> np.ndarray | None:
    """Each antenna's. Fractions are the coordinates of one."""
    named = {key: array for key, array in contents.items() if plain(key).startswith("station")}
    found = fields.labels(named, near, antennas, ["station"]).get("station")
    if found is None or found.dtype.kind != "f" or (found == np.round(found)).all():
        return found
    _log.warning("station is not a label for each of the %d antennas, and is ignored.", antennas)
    return None


def _csi_choices(contents: Contents, raw: bool) -> list[list[str]]:
    """Each way to find CSI among the arrays: one key, two parts, or amplitude and phase."""
    usual = fields.nearest(contents, [key for key in contents if plain(key) in _CSI])
    named = [[name] for name in usual] + list(_pairs(contents))
    # A `channel` beside the CSI is Wi-Fi's.
    named = [keys for keys in named if _has_rows(contents[keys[0]])] or named
    # Amplitudes beside complex CSI are derived from it.
    whole = [keys for keys in named if len(keys) == 2 or contents[keys[0]].dtype.kind in "cO"]
    unnamed = [[name] for name, array in contents.items() if _looks_like_csi(array, contents)]
    whole = [keys for keys in whole if "cir" not in plain(keys[0])] or whole
    kinds = {key: values.by_name(key) for key, array in contents.items() if len(array.shape) > 1}
    if all(array.size <= 3 * max(array.shape, default=1) for array in contents.values()):
        kinds.pop("mag", None)  # beside positions, a magnetometer's
    if raw:
        return whole or named or unnamed or [[key] for key, kind in kinds.items() if kind]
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
    phases = [[key] for key, kind in kinds.items() if kind in values.PHASES]  # to be asked about
    polar = polar if named or not unnamed else []
    return whole or polar or named or unnamed or magnitudes or taps or phases


def _pairs(contents: Contents) -> Iterable[list[str]]:
    """Real and imaginary arrays such as H_Re and H_Im, real_csi and imag_csi, or csi/real."""
    by_name = {(key.rpartition("/")[0], plain(key)): key for key in contents}
    for (scope, name), key in by_name.items():
        for real, imag in _PARTS:
            for stem in ("", "cir", *_CSI):
                other = {stem + real: stem + imag, real + stem: imag + stem}.get(name, "")
                if other and (scope, other) in by_name:
                    yield [key, by_name[scope, other]]


def _has_rows(array: Stored) -> bool:
    """Or may have, if it cannot be read. MATLAB gives even a single number two axes."""
    return bool(array.refusal) or (len(array.shape) > 1 and array.size > 1)


def _looks_like_csi(array: Stored, contents: Contents) -> bool:
    """Without a usual name: any complex array, or a real one of three axes that is alone."""
    if len(contents) == 1 and array.refusal:
        return True
    alone = len(array.shape) > 2 and sum(bool(own.shape) for own in contents.values()) == 1
    return len(array.shape) >= 2 and (array.dtype.kind == "c" or alone)
