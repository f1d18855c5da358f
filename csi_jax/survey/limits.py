"""Sizes past which input is refused before anything is allocated. All are far above real use."""

from csi_jax.errors import InputError

ANTENNAS = 4096
SUBCARRIERS = 65_536
SAMPLE_VALUES = 1 << 24
SAMPLES = 50_000_000
COLUMNS = 65_536
DECLARED_BYTES = 1 << 43
WHOLE_BYTES = 1 << 32  # for what can only be read in one piece
RECORD_BYTES = 1 << 28
NESTING = 16
ENTRIES = 10_000


def require(count: int, limit: int, what: str) -> None:
    """Refuse `count` of `what` if that is over the limit."""
    if count > limit:
        raise InputError(f"{count:,} {what} is over the limit of {limit:,}")


def require_shape(shape: tuple[int, ...]) -> None:
    """Refuse CSI of an empty or outsize shape [samples, antennas, subcarriers]."""
    samples, antennas, subcarriers = shape
    for count, what in zip(shape, ("samples", "antennas", "subcarriers"), strict=True):
        if count == 0:
            raise InputError(f"the CSI has no {what}: its shape is {shape}")
    require(samples, SAMPLES, "samples")
    require(antennas, ANTENNAS, "antennas")
    require(subcarriers, SUBCARRIERS, "subcarriers")
    require(antennas * subcarriers, SAMPLE_VALUES, "values in one sample")
    require(8 * samples * antennas * subcarriers, DECLARED_BYTES, "bytes of CSI")
