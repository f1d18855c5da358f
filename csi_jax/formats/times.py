"""Times as people log them, in seconds."""

import datetime
import logging
import re

import numpy as np

from csi_jax.formats.clocks import UNIX_RANGE

_log = logging.getLogger(__name__)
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


def in_seconds(name: str, values: np.ndarray) -> np.ndarray:
    """Numbers in the unit that their name gives, or that their size shows for a Unix time."""
    values, (_, per_second) = values.astype(np.float64), without_unit(name)
    known = values[np.isfinite(values)]
    if per_second is None and len(known):
        for unit in ("ms", "us", "ns"):
            low, high = (end * _PER_SECOND[unit] for end in UNIX_RANGE)
            if low <= known.min() and known.max() <= high:
                _log.debug("%s is taken as Unix time in %s.", name, unit)
                per_second = _PER_SECOND[unit]
    return values / (per_second or 1)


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


def is_bare(name: str, values: np.ndarray) -> bool:
    """Whether numbers are taken as seconds though neither their name nor their size says so."""
    is_large = np.fmin.reduce(values, initial=np.inf, dtype=float) >= UNIX_RANGE[0] * 1e3
    return without_unit(name)[1] is None and not is_large
