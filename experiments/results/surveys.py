"""The surveys of the tables. Simulated ones are made here; the others are the publishers'."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from absl import flags

import csi_jax
from csi_jax import Survey
from csi_jax.cli import options
from csi_jax.formats.datasets import room
from experiments.tr38901 import draw
from experiments.tr38901.surveys import Paths

_FLAGS = Path(__file__).parents[1] / "flags"
_REPOSITORIES = {  # on GitHub, with the commit that was used
    "techtile": ("techtile-by-dramco/ELLIIIT-dataset-26", "ff5a257c"),
    "polyu": ("iVANET-PolyU/CSI_IPS_2020-21", "e7b4066d"),
    "epic": ("EPIC-CSU/csi-rssi-dataset-indoor-nav", "3801fd84"),
}
_TECHTILE = "results/csi_EXP003__EXP005__EXP006__EXP007__EXP008__EXP009.nc"


class Source(NamedTuple):
    """`harder` is the kind of split that stands beside a random one."""

    title: str
    make: Callable[[Path], Survey]  # from the folder of data
    harder: str = "block"


@functools.lru_cache(maxsize=1)
def load(name: str, data: Path) -> Survey:
    """The same survey every time, whatever a run's seed."""
    return SOURCES[name].make(data)


@functools.cache
def drop(site: str, data: Path) -> Paths:
    """That of TR 38.901. Sionna draws it the first time."""
    if not (file := data / f"{site}_paths.npz").exists():
        draw.write(site, file)
    return Paths(file)


def _published(name: str, inside: str, flag_file: str | None, data: Path, every: int = 1) -> Survey:
    """From a clone of its repository. Successive Wi-Fi packets are nearly alike, so few will do."""
    repository, commit = _REPOSITORIES[name]
    clone = data / repository.partition("/")[2]
    if not (path := clone / inside).exists():
        raise csi_jax.InputError(
            f"{path} is missing: run `git clone https://github.com/{repository} {clone}`"
            f" and `git -C {clone} checkout {commit}`"
        )
    values = flags.FlagValues()
    options.define_data(values)
    given = [f"--flagfile={_FLAGS / flag_file}"] if flag_file else []
    values(["results", *given, f"--data={path}"], known_only=True)
    return csi_jax.load_survey(**options.data_options(values))[::every]


SOURCES = {
    "techtile": Source(
        "Techtile (measured)",
        functools.partial(_published, "techtile", _TECHTILE, None),
    ),
    "polyu": Source(
        "PolyU (measured)",
        functools.partial(_published, "polyu", "", "polyu.flags", every=50),
        harder="group",
    ),
    "epic": Source(
        "A corridor (measured)",
        functools.partial(_published, "epic", "", "epic.flags", every=10),
    ),
    "room": Source("Room (simulated)", lambda _: room.points()),
    "factory": Source("Factory (simulated)", lambda data: drop("factory", data).surveyed(4000)),
    "campus": Source("Campus (simulated)", lambda data: drop("campus", data).surveyed(5000)),
    "munich": Source("Munich (simulated)", lambda _: csi_jax.load_survey("munich")),
}
