"""Show how a survey's files are understood, and what training on them would need."""

import itertools

from csi_jax import _flags
from csi_jax.cli import common


def define(values: _flags.Flags) -> None:
    _flags.define_data(values)


def run(values: _flags.Flags, command: str) -> None:
    from csi_jax.evaluation import inspection

    loaded = common.load(values)
    parts = list(loaded.parts.values())
    formats = ", ".join(dict.fromkeys(part.format for part in parts))
    files = [
        ("format", formats if len(parts) == 1 else f"{formats}, {len(parts)} files"),
        ("CSI", parts[0].layout),
    ]
    for name, text in itertools.chain(files, inspection.facts(loaded.survey, loaded.position_key)):
        print(f"{name + ':':20}{text}")
