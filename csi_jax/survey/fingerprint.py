"""A hash of a survey's content, whatever file it came from and however many hosts read it."""

import dataclasses
import hashlib
from typing import Any

import google_crc32c
import numpy as np

from csi_jax.runtime import hosts
from csi_jax.survey import splits, stream
from csi_jax.survey.survey import Survey


@dataclasses.dataclass(frozen=True, eq=False)
class Fingerprint:
    """Of the shape, the positions and each sample's checksum."""

    value: str
    survey: Survey | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy, as of results sent to another process, goes without the survey's open files."""
        return Fingerprint, (self.value,)


class Checksums:
    """Those of the samples that it is shown, as the `watch` of `stream.chunks`."""

    def __init__(self) -> None:
        self._found: list[int] = []

    def __call__(self, csi: np.ndarray) -> None:
        self._found.extend(map(google_crc32c.value, csi))

    def values(self) -> np.ndarray:
        """One for each sample."""
        return np.array(self._found, "<u4")


def of(survey: Survey) -> Fingerprint:
    """By a pass over the survey."""

    def read(rows: slice) -> np.ndarray:
        checksums = Checksums()
        for _ in stream.chunks(survey, "checking", rows, watch=checksums):
            pass
        return checksums.values()

    return from_checksums(survey, hosts.by_rows(read, len(survey)))


def from_checksums(survey: Survey, checksums: np.ndarray) -> Fingerprint:
    """From a pass that has been made."""
    digest = header_digest(survey)
    digest.update(checksums.tobytes())
    return Fingerprint(digest.hexdigest(), survey)


def of_groups(survey: Survey) -> str:
    """Of which samples share a group, whatever the groups are called."""
    number = np.zeros(len(survey)) if survey.group is None else splits.number(survey.group)
    return hashlib.sha256(number.astype("<i8").tobytes()).hexdigest()


def header_digest(survey: Survey) -> "hashlib._Hash":
    """Of the shape and the positions."""
    digest = hashlib.sha256(repr(survey.csi.shape).encode())
    if survey.position is not None:
        digest.update(np.nan_to_num(survey.position, nan=np.inf).tobytes())
    return digest
