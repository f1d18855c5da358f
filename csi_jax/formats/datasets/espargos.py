"""ESPARGOS: complex CSI by array, row and column, with each antenna's RSSI."""

import numpy as np

from csi_jax.formats.containers.tfrecord import Decoder, Example


def decoder(first: Example, key: str) -> Decoder:
    """For records like the first."""
    has_rssi = "rssi" in first.features

    def decode(example: Example) -> np.ndarray:
        csi = example.array(key)
        if csi.ndim < 2 or csi.dtype.kind != "c":
            raise example.error(f"{key} is {csi.dtype.name} {csi.shape}, not complex CSI")
        if has_rssi:
            rssi = example.array("rssi")
            if rssi.shape != csi.shape[:-1]:
                raise example.error(f"rssi {rssi.shape} does not go with {key} {csi.shape}")
            csi = csi * 10 ** (rssi.real[..., None] / 20)
        return csi.reshape(-1, csi.shape[-1]).astype(np.complex64)

    shape, station = first.array(key).shape, None
    if len(shape) == 4 and shape[0] > 1:  # array, row, column, subcarrier
        station = np.arange(shape[0]).repeat(shape[1] * shape[2])
    return Decoder(
        decode, ["antenna axes flattened"] + (["scaled by rssi"] if has_rssi else []), station
    )
