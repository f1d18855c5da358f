"""Whatever a release offered is still there, and unchanged."""

import json
import re
import tomllib
from pathlib import Path

import pytest

from tests.promises import surface

RELEASES = [json.loads(file.read_text()) for file in sorted(Path(__file__).parent.glob("*.json"))]

# Defaults that were changed on purpose. Each has its step in docs/upgrading.md.
CHANGED = {("dimensions", "2"): "None", ("train", "False"): "None"}
REMOVED = "fading"  # it had an effect only on resuming a run of the first release
# Classes that only the library makes. No manual has shown their constructors.
RETURNED = ("csi_jax.Results", "csi_jax.StressResults")


def still_callable(old, new):
    """Whether every call that fitted the old parameters fits the new, and means the same."""
    if old is None or new is None:
        return old == new
    by_position = [p for p in old if p[1] != "KEYWORD_ONLY"]
    added = [p for p in new if p not in old]
    kept = new[: len(by_position)] == by_position and all(p in new for p in old)
    return kept and all(default is not None for _, _, default in added)


def broken(part, now, holds=lambda old, new: old == new):
    promised = [item for release in RELEASES for item in release[part].items()]
    assert promised
    promised = [(name, old) for name, old in promised if not name.endswith(REMOVED)]
    return [name for name, old in promised if name not in now or not holds(old, now[name])]


def test_names_and_signatures():
    def holds(old, new):
        old = old and [parameter for parameter in old if parameter[0] != REMOVED]
        changed = old and [[name, kind, CHANGED.get((name, x), x)] for name, kind, x in old]
        return still_callable(changed, new)

    now = surface.python()
    assert set(RETURNED) <= set(now)
    assert [name for name in broken("python", now, holds) if name not in RETURNED] == []


def test_no_dependency_is_capped_or_has_a_version_left_out():
    """Or it could not be installed beside a JAX that needs it. No Flax imports with one JAX."""
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    for requirement in project["dependencies"]:
        assert re.fullmatch(r"[\w-]+>=[\d.]+|jax>=[\d.]+,!=0\.12\.2", requirement)


def test_flags():
    assert broken("flags", surface.command_flags()) == []


@pytest.mark.slow
def test_written_files_and_columns():
    assert broken("written", surface.written()) == []


@pytest.mark.parametrize(
    ("new", "fits"),
    [
        (lambda a, b=1, d=0, *, c=2, e=3: None, True),
        (lambda a, d=0, b=1, *, c=2: None, False),
        (lambda a, b=5, *, c=2: None, False),
        (lambda a, b=1, *, c=2, e: None, False),
        (lambda a, b=1: None, False),
    ],
)
def test_the_guard_tells_an_addition_from_a_break(new, fits):
    old = surface.parameters(lambda a, b=1, *, c=2: None)
    assert still_callable(old, surface.parameters(new)) == fits
