"""Surveys from the arrays that DeepMIMO and Sionna RT give."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from csi_jax.errors import InputError
from csi_jax.survey.survey import Survey

_PROBED_USERS = 512
_FALL = 1.4  # from the strongest path to the weakest, at the least


def from_deepmimo(channel: ArrayLike, position: ArrayLike | None = None) -> Survey:
    """From DeepMIMO v4's channel [user, rx antenna, tx antenna, subcarrier] and `rx_pos`.

    A list of such channels, one for each base station, gives as many stations. Unreachable users
    are all zero. They keep their rows, and `fit` leaves them out. Of a last axis of time, the first
    step is taken. The time domain's paths are refused.
    """
    is_list = isinstance(channel, list | tuple) and len(channel) > 0 and np.ndim(channel[0]) >= 4
    parts = [np.asarray(part) for part in channel] if is_list else [np.asarray(channel)]  # type: ignore[union-attr]
    parts = [csi[..., 0] if csi.ndim == 5 else csi for csi in parts]
    for csi in parts:
        if csi.ndim != 4:
            raise InputError(f"a DeepMIMO channel is [user, rx, tx, subcarrier], not {csi.shape}")
        if _are_paths(csi):
            raise InputError(
                "the last axis holds paths, as in DeepMIMO's time domain, not subcarriers:"
                " compute the channels with freq_domain=True"
            )
    if len({(len(csi), csi.shape[3]) for csi in parts}) > 1:
        raise InputError("the base stations' channels differ in their users or subcarriers")
    parts = [csi.reshape(len(csi), csi.shape[1] * csi.shape[2], csi.shape[3]) for csi in parts]
    if len(parts) == 1:
        return Survey(parts[0], position)
    station = np.arange(len(parts)).repeat([csi.shape[1] for csi in parts])
    return Survey(np.concatenate(parts, axis=1), position, station=station)


def from_sionna(cfr: Any, position: ArrayLike | None = None, *, users: str = "rx") -> Survey:
    """From Sionna RT's `Paths.cfr`, complex or a (real, imaginary) pair, at its first time step.

    Its axes are [rx, rx antenna, tx, tx antenna, time, frequency]. `users` says whether the
    receivers ("rx") or the transmitters ("tx") are the samples; all else becomes antennas, and
    each device at the other end is a station.
    """
    csi = np.asarray(cfr[0]) + 1j * np.asarray(cfr[1]) if np.ndim(cfr[0]) == 6 else np.asarray(cfr)
    if csi.ndim != 6:
        raise InputError(f"Sionna's cfr has six axes, not the shape {csi.shape}")
    if users not in ("rx", "tx"):
        raise InputError(f'users must be "rx" or "tx", not {users!r}')
    csi = np.moveaxis(csi[..., 0, :], 0 if users == "rx" else 2, 0)
    devices = np.indices(csi.shape[1:4])[1 if users == "rx" else 0].ravel()
    station = devices if devices.any() else None
    return Survey(csi.reshape(len(csi), -1, csi.shape[-1]), position, station=station)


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
