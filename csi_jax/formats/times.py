"""Times as people log them, in seconds."""

import datetime
import re

import numpy as np

from csi_jax.formats import clocks

NAMES = ("time", "times", "timestamp", "timestamps", "unixtime", "datetime")
_PER_SECOND = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e3, "us": 1e6, "µs": 1e6, "ns": 1e9}
_UNIT = re.compile(rf"[\s_/(\[]+(?:in )?({'|'.join(_PER_SECOND)})[)\]]?$", re.IGNORECASE)
# A host's stamp on a line, finer than seconds: a time with or without its date, or a Unix time.
_STAMP = re.compile(
    r"(?<![\d.])(?:((?:\d{4}[-/]\d\d[-/]\d\d[ T])?\d\d?:\d\d:\d\d[.,]\d+(?:Z|[-+]\d\d:\d\d)?)"
    r"|([1-3]\d{9})(?:[.,](\d+)|((?:\d{3}){1,3}))(?!\d))"
)


def without_unit(name: str) -> tuple[str, float | None]:
    """A name such as "time (ms)" without its unit, and how many of that unit make a second."""
    unit = _UNIT.search(name)
    return (name[: unit.start()], _PER_SECOND[unit[1].lower()]) if unit else (name, None)


def in_seconds(name: str, values: np.ndarray) -> tuple[np.ndarray, bool]:
    """By the unit in their name, or a Unix time's size; and whether neither shows one."""
    values, (_, per_second) = values.astype(np.float64), without_unit(name)
    for unit in (1e3, 1e6, 1e9):
        per_second = per_second or (unit if clocks.is_unix(values / unit) else None)
    return values / (per_second or 1), per_second is None


def found_in(text: str) -> float:
    """The time that a logger has written somewhere in this text; NaN if there is none."""
    stamp = _STAMP.search(text)
    if stamp is None:
        return np.nan
    if not stamp[1]:
        return float(f"{stamp[2]}.{stamp[3] or stamp[4]}")
    day, clock = re.split(r"[ T]|^(?=\d+:)", stamp[1].replace("/", "-"))
    try:
        moment = datetime.datetime.fromisoformat(
            f"{day or '1970-01-01'}T{'0' * (clock[1] == ':')}{clock}"
        )
    except ValueError:
        return np.nan
    return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()
