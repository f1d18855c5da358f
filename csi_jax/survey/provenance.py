"""Where a survey's samples came from."""

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True, kw_only=True)
class Provenance:
    """What messages, reports and calibration need to know beyond the arrays."""

    name: str | None = None  # the files, as the user gave them
    credit: str = ""  # to be shown with any result
    no_positions: str = "the survey has no positions: give them to `Survey`"
    split: str = "random"  # the kind of split that gave these samples
    tested: bool = False  # whether that split held any out
    # The groups or times that it held out, whose unlabelled samples would flatter the test.
    withheld: np.ndarray | None = None
