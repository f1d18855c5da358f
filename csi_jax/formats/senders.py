"""Whose packets make the survey, where files hold those of several senders."""

import itertools
import logging
import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from csi_jax.errors import InputError
from csi_jax.formats.part import Hints
from csi_jax.runtime.text import listed
from csi_jax.survey.provenance import ANY, EACH

_log = logging.getLogger(__name__)
_MIN_SHARE = 0.05  # of the most frequent sender's packets; `all` leaves out any with fewer


class Choice(NamedTuple):
    """Senders, by name: an address, several with + between them, or `any`."""

    names: tuple[str, ...]
    are_devices: bool = False  # each with a track of its own; otherwise several are stations

    @property
    def stations(self) -> int:
        return 1 if self.are_devices else len(self.names)

    @property
    def remembered(self) -> tuple[str, ...]:
        """As `Reading.senders`."""
        return (EACH,) if self.are_devices else tuple(filter(None, self.names))

    def number(self, sender: Iterable[str]) -> np.ndarray:
        """Each address's place among the names; −1 if it is not chosen."""
        known = {own: at for at, name in enumerate(self.names) for own in name.split("+")}
        sender = sender.tolist() if isinstance(sender, np.ndarray) else sender
        return np.fromiter(map(known.get, sender, itertools.repeat(known.get(ANY, -1))), int)


def choose(counts: Counter[str], hints: Hints) -> Choice:
    """Those that are asked for; or a model's own, if they are here; or else the most frequent.

    For a model of one sender, several are devices.
    """
    counts, usual = Counter(dict(sorted(counts.items()))), hints.usual.senders
    asked, has_stations = (hints.sender or "").strip().lower(), len(usual) > 1
    if not asked and usual in ((EACH,), (ANY,)):
        asked = usual[0]
    if not asked or (asked == "all" and has_stations):
        if usual and (Choice(usual).number(counts) >= 0).any():
            return Choice(usual)
        if has_stations:
            raise InputError(
                f"the model's stations are the senders {', '.join(usual)}, but the packets are"
                f" from {_described(counts)}: name one for each station with --sender"
            )
        return Choice((counts.most_common(1)[0][0],))
    is_for_one = hints.shape is not None and len(usual) == 1
    if asked == EACH or (asked == "all" and is_for_one):
        names, is_for_one = tuple(counts), True
    elif asked == "all":
        most = max(counts.values())
        names = tuple(name for name, count in counts.items() if count >= _MIN_SHARE * most)
    else:
        names = named(asked)
        if names != (ANY,) and not all(counts.keys() & set(name.split("+")) for name in names):
            raise InputError(
                f"--sender={hints.sender} must be all, or some of {_described(counts)}"
            )
    choice = Choice(names, are_devices=is_for_one and (len(names) > 1 or asked == EACH))
    require_stations(choice, usual, hints.sender)
    return choice


def require_stations(choice: Choice, usual: tuple[str, ...], asked: str | None) -> None:
    """If a model's stations are senders, as many must be chosen."""
    if len(usual) > 1 and choice.stations != len(usual):
        raise InputError(
            f"the model's stations are {len(usual)} senders, so --sender={asked} must name as many"
        )


def named(text: str) -> tuple[str, ...]:
    """The names in a list with commas, whose addresses may be spelt in any usual way."""
    names = [[_address(own) for own in name.split("+")] for name in text.lower().split(",")]
    if repeated := [own for own, n in Counter(a for own in names for a in own).items() if n > 1]:
        raise InputError(f"--sender={text} names {listed(repeated)} twice")
    return tuple("+".join(own) for own in names)


def count_others(counts: Counter[str], choice: Choice) -> None:
    """Say which packets are left out."""
    if others := Counter(dict(itertools.compress(counts.items(), choice.number(counts) < 0))):
        _log.warning(
            "Taking the packets of %s, and leaving out %d from %s. --sender chooses others: A,B as"
            " stations, A+B as one device, or each as a device of its own.",
            ", ".join(name or "an unnamed sender" for name in choice.names),
            others.total(),
            _described(others),
        )


def _described(counts: Counter[str]) -> str:
    return listed(f"{name or 'an unnamed sender'} ({n})" for name, n in counts.most_common())


def _address(text: str) -> str:
    digits = re.sub(r"[\s:.-]", "", text)
    is_address = re.fullmatch("[0-9a-f]{12}", digits)
    return ":".join(re.findall("..", digits)) if is_address else text.strip()
