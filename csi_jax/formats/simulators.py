"""Surveys from the arrays that DeepMIMO and Sionna give."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from csi_jax.errors import InputError
from csi_jax.survey.survey import Survey

_PROBED_USERS = 512
_FALL = 1.4  # from the strongest path to the weakest, at the least


def from_deepmimo(channel: ArrayLike, position: ArrayLike | None = None) -> Survey:
    """From DeepMIMO v4's channel [user, rx antenna, tx antenna, subcarrier] and `rx_pos`.

    Lists of them, one entry for each base station, give as many stations. Unreachable users
    are all zero. They keep their rows, and `fit` leaves them out. Of a last axis of time, the first
    step is taken. The time domain's paths are refused.
    """
    parts = [np.asarray(own) for own in _of_stations(channel, 4)]
    parts = [csi[..., 0] if csi.ndim == 5 else csi for csi in parts]
    for csi in parts:
        if csi.ndim != 4:
            raise InputError(f"a DeepMIMO channel is [user, rx, tx, subcarrier], not {csi.shape}")
        if _are_paths(csi):
            raise InputError(
                "the last axis holds paths, as in DeepMIMO's time domain, not subcarriers:"
                " compute the channels with freq_domain=True"
            )
    position, *others = _of_stations(position, 2)
    is_alike = all(np.array_equal(own, np.asarray(position), equal_nan=True) for own in others)
    if len({(len(csi), csi.shape[3]) for csi in parts}) > 1 or not is_alike:
        raise InputError("the base stations differ in their users or subcarriers")
    parts = [csi.reshape(len(csi), csi.shape[1] * csi.shape[2], csi.shape[3]) for csi in parts]
    if len(parts) == 1:
        return Survey(parts[0], position)
    station = np.arange(len(parts)).repeat([csi.shape[1] for csi in parts])
    return Survey(np.concatenate(parts, axis=1), position, station=station)


def from_sionna(cfr: Any, position: ArrayLike | None = None, *, users: str = "rx") -> Survey:
    """From Sionna's `Paths.cfr` or `cir_to_ofdm_channel`, at the first time step.

    The axes are [rx, rx antenna, tx, tx antenna, time, frequency], after one for the batch if there
    are seven. It is complex or a (real, imaginary) pair. `users` says whether the receivers ("rx")
    or the transmitters ("tx") of each batch item are the samples; all else becomes antennas, and
    each device at the other end is a station. `position` may have the batch's axis too.
    """
    csi = np.asarray(cfr)
    if csi.ndim > 6 and len(csi) == 2 and np.isrealobj(csi):
        csi = csi[0] + 1j * csi[1]
    if csi.ndim not in (6, 7):
        raise InputError(f"Sionna's cfr has six or seven axes, not the shape {csi.shape}")
    if users not in ("rx", "tx"):
        raise InputError(f'users must be "rx" or "tx", not {users!r}')
    csi = np.moveaxis(csi[..., 0, :], -5 if users == "rx" else -3, -5)
    devices = np.indices(csi.shape[-4:-1])[1 if users == "rx" else 0].ravel()
    if position is not None and np.ndim(position) == 3:
        position = np.concatenate(np.asarray(position))
    station = devices if devices.any() else None
    return Survey(csi.reshape(-1, len(devices), csi.shape[-1]), position, station=station)


def _of_stations(given: Any, axes: int) -> list[Any]:
    """Each base station's array, which has at least so many axes, from a list or from one."""
    is_list = isinstance(given, list | tuple) and len(given) > 0 and np.ndim(given[0]) >= axes
    return list(given) if is_list else [given]


def _are_paths(csi: np.ndarray) -> bool:
    """Paths come strongest first, and are padded where a user has fewer. Subcarriers do neither."""
    some = csi[:: max(len(csi) // _PROBED_USERS, 1)]
    size = np.nan_to_num(abs(some)).max(axis=(1, 2), initial=0)
    size = size[size.any(axis=1)]
    if len(size) == 0 or size.shape[1] < 2:
        return False
    is_padded = (np.diff((size > 0).astype(int), axis=1) <= 0).all()
    is_ragged = len(np.unique((size > 0).sum(axis=1))) > 1
    falls = (np.diff(size, axis=1) <= 1e-4 * size[:, 1:]).all(axis=1)
    is_steep = np.median(size[:, -1] / size.max(axis=1)) < 1 / _FALL
    return bool(is_padded and (is_ragged or (falls.mean() > 0.9 and is_steep)))
