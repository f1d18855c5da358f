"""CTW 2020: HDF5 files with several repeats of each sample."""

from pathlib import Path

import numpy as np

from csi_jax.errors import InputError
from csi_jax.formats import fields, generic
from csi_jax.formats.containers import stored
from csi_jax.formats.containers.stored import Contents
from csi_jax.formats.part import Hints, Part
from csi_jax.survey import limits
from csi_jax.survey.lazy import LazyCsi


def read(path: Path, kind: str, contents: Contents, hints: Hints) -> Part | None:
    """The file's samples, or None if it is not of this data set."""
    if not {"H_Re", "H_Im"} <= contents.keys() or len(contents["H_Re"].shape) != 4:
        return None
    real, imag, snr = contents["H_Re"], contents["H_Im"], contents.get("SNR")
    count, antennas, subcarriers, repeats = generic.find_csi(contents, "H_Re,H_Im")["H_Re"].shape
    if snr is None and repeats > 1:
        return None
    if snr is not None and snr.shape != (count, antennas, repeats):
        raise InputError(f"SNR is {snr}, which does not go with H_Re's {real.shape}")
    limits.require(antennas * subcarriers * repeats, limits.SAMPLE_VALUES, "values in one sample")
    piece = max(2 * stored.WINDOW_BYTES // (8 * antennas * subcarriers * repeats), 1)

    def best_repeat(rows: np.ndarray) -> np.ndarray:
        re, im = real.take(rows, 0), imag.take(rows, 0)
        if snr is None or repeats == 1:
            return stored.from_parts(re[..., 0], im[..., 0])
        peak = np.fmax.reduce(snr.take(rows, 0).astype(float), axis=1)
        csi = np.empty((len(rows), antennas, subcarriers), np.complex64)
        for at, ranking in enumerate(np.argsort(-peak, axis=1, kind="stable")):
            for repeat in ranking:  # a failed estimate is zeros, and may claim an infinite SNR
                csi[at].real, csi[at].imag = re[at, ..., repeat], im[at, ..., repeat]
                if (abs(csi[at]) > 0).any():
                    break
        return csi

    def read_rows(rows: np.ndarray) -> np.ndarray:
        parts = [best_repeat(rows[at : at + piece]) for at in range(0, len(rows), piece)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    layout = f"H_Re,H_Im: {real} as sample,antenna,subcarrier,repeat (the best SNR's)"
    csi = LazyCsi((count, antennas, subcarriers), read_rows)
    positions = fields.own_positions(contents, hints, count)
    return Part(format="CTW 2020", csi=csi, layout=layout, positions=positions)
