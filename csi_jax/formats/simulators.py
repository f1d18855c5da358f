"""Surveys from the arrays that DeepMIMO and Sionna RT give."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from csi_jax.errors import InputError
from csi_jax.survey.survey import Survey


def from_deepmimo(channel: ArrayLike, position: ArrayLike | None = None) -> Survey:
    """From DeepMIMO v4's channel [user, rx antenna, tx antenna, subcarrier] and `rx_pos`.

    Unreachable users are all zero. They keep their rows, and `fit` leaves them out.
    """
    csi = np.asarray(channel)
    if csi.ndim != 4:
        raise InputError(f"a DeepMIMO channel is [user, rx, tx, subcarrier], not {csi.shape}")
    return Survey(csi.reshape(len(csi), csi.shape[1] * csi.shape[2], csi.shape[3]), position)


def from_sionna(cfr: Any, position: ArrayLike | None = None, *, users: str = "rx") -> Survey:
    """From Sionna RT's `Paths.cfr`, complex or a (real, imaginary) pair, at its first time step.

    Its axes are [rx, rx antenna, tx, tx antenna, time, frequency]. `users` says whether the
    receivers ("rx") or the transmitters ("tx") are the samples; all else becomes antennas.
    """
    csi = np.asarray(cfr[0]) + 1j * np.asarray(cfr[1]) if np.ndim(cfr[0]) == 6 else np.asarray(cfr)
    if csi.ndim != 6:
        raise InputError(f"Sionna's cfr has six axes, not the shape {csi.shape}")
    if users not in ("rx", "tx"):
        raise InputError(f'users must be "rx" or "tx", not {users!r}')
    csi = np.moveaxis(csi[..., 0, :], 0 if users == "rx" else 2, 0)
    return Survey(csi.reshape(len(csi), -1, csi.shape[-1]), position)
