"""Which receiver each file is of."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from csi_jax.errors import InputError
from csi_jax.formats.part import Hints
from csi_jax.runtime.text import listed

ONE = "one"  # the files are no stations of one sample
_WORD = re.compile(r"[^\W_]+")


def stations(files: Sequence[Path], hints: Hints) -> dict[Path, str]:
    """By `--receivers`; or by a pattern or table; or by a model's names. Empty for one receiver.

    The receivers come in the order in which they were named.
    """
    asked, usual = (hints.receivers or "").strip(), hints.usual.receiver_names
    if asked.lower() == ONE:
        return {}
    if asked.lower() in ("files", "folders"):
        paths = [file.absolute() for file in files]
        own = [path.stem if asked.lower() == "files" else path.parent.name for path in paths]
        found = dict(zip(files, _differing(own), strict=True))
    elif asked or (usual and not hints.station_of):
        pairs = [item.strip().partition("=") for item in asked.split(",")] if asked else []
        texts = {name: text or name for name, _, text in pairs} or {name: name for name in usual}
        found = _containing(files, texts, is_asked=bool(asked))
    else:
        found = dict(hints.station_of)
    spelt = {name.casefold(): name for name in usual}
    found = {file: spelt.get(name.casefold(), name) for file, name in found.items()}
    if usual and (unknown := sorted(set(found.values()) - set(usual))):
        raise InputError(
            f"the model's receivers are {listed(usual, 12)}, not {listed(unknown)}: say which is"
            f" which, as in --receivers={usual[0]}={unknown[0]},…"
        )
    if hints.shape is None and asked and len(set(found.values())) < 2:
        raise InputError(f"--receivers={asked} finds only one receiver among {listed(files, 3)}")
    return found


def without(file: Path, name: str) -> str:
    """The path without a receiver's name, which is the same for the files of one recording."""
    return _expression(name).sub("", str(file.absolute().with_suffix("")).casefold())


def _containing(files: Sequence[Path], texts: dict[str, str], is_asked: bool) -> dict[Path, str]:
    """Each file's receiver, whose text is the last or else the longest of them in its path."""
    found = {}
    for file in files:
        path = os.path.abspath(file).casefold()  # noqa: PTH100  (which resolves "..")
        ranks = [
            (match.end(), len(text), name)
            for name, text in texts.items()
            for match in _expression(text).finditer(path)
        ]
        if ranks:
            found[file] = max(ranks)[2]
    absent = [text for name, text in texts.items() if name not in found.values()]
    if is_asked and absent:
        raise InputError(f"--receivers names {listed(absent)}, which is in no file's path")
    order = list(texts)
    return dict(sorted(found.items(), key=lambda item: order.index(item[1])))


def _expression(text: str) -> re.Pattern[str]:
    """So that rx1 is not found in rx10, nor a in data."""
    text = text.casefold()
    before, after = (r"\d" if end.isdigit() else r"[^\W\d_]" for end in (text[:1], text[-1:]))
    return re.compile(f"(?<!{before}){re.escape(text)}(?!{after})")


def _differing(names: list[str]) -> list[str]:
    """The names without the words that all of them begin or end with."""
    spans = [[word.span() for word in _WORD.finditer(name)] for name in names]
    words = [_WORD.findall(name) for name in names]
    first = len(os.path.commonprefix(words))  # noqa: RUF071  (these are no paths)
    last = len(os.path.commonprefix([own[first:][::-1] for own in words]))  # noqa: RUF071
    if any(first + last >= len(own) for own in words):
        return names
    return [name[own[first][0] : own[-1 - last][1]] for name, own in zip(names, spans, strict=True)]
