"""Bytes as text, in the encodings that spreadsheets, shells and serial ports write."""

import math

import charset_normalizer

_NARROW = ["utf_8", "cp1252", "latin_1"]  # the last takes any bytes, such as a serial port's
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]


def decode(raw: bytes) -> str:
    """The text without its byte order mark. It may be cut anywhere, and hold garbage."""
    # Digits in a wide encoding have zero bytes. Offered one regardless, the library takes a short
    # table with a degree sign for Chinese. It also drops an encoding whose last character is cut.
    may_be_wide = b"\0" in raw
    matches = charset_normalizer.from_bytes(
        raw[: len(raw) // 4 * 4] if may_be_wide else raw,
        cp_isolation=_NARROW + _WIDE if may_be_wide else _NARROW,
        threshold=math.inf,  # rank all that can decode it, however garbled
        preemptive_behaviour=False,
    )
    # It ranks by likeness to prose, where a minus sign in UTF-8 loses to three letters of cp1252.
    best = min(matches, key=lambda match: may_be_wide or match.encoding != "utf_8")
    return raw.decode(best.encoding, "replace").removeprefix("\ufeff")
