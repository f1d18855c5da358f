"""Progress bars on standard error."""

import logging
import sys
from typing import Any

from tqdm import tqdm


def bar(label: str, total: int, unit: str, **options: Any) -> Any:
    """A bar that stays hidden for short work, and when the `csi_jax` logger is set to warnings."""
    settings = {
        "delay": 2.0,
        "mininterval": 0.2 if sys.stderr.isatty() else 10.0,
        "disable": logging.getLogger("csi_jax").level > logging.INFO,
    }
    return tqdm(desc=label, total=total, unit=unit, dynamic_ncols=True, **settings | options)
