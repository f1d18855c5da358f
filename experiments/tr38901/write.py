"""Write a survey of a drop as an .npz file, which every command takes. It needs no Sionna.

python -m experiments.tr38901.write --paths=data/factory_paths.npz --points=3600 --out=factory.npz
"""

import numpy as np
from absl import app, flags

from csi_jax.cli.console import as_main
from csi_jax.errors import InputError
from csi_jax.runtime import files
from experiments.tr38901.surveys import Paths


def define(values: flags.FlagValues) -> None:
    flags.DEFINE_string("paths", None, "What `draw` wrote.", flag_values=values, required=True)
    flags.DEFINE_integer("points", 3600, "Random positions.", flag_values=values)
    flags.DEFINE_string("out", None, "The new .npz file.", flag_values=values, required=True)


def run(values: flags.FlagValues) -> None:
    if (out := files.local_path(values.out)).exists():
        raise InputError(f"{out} exists: choose another --out")
    survey = Paths(files.local_path(values.paths)).surveyed(values.points)
    with files.atomic_write(out) as draft, draft.open("wb") as stream:
        np.savez(stream, **{name: getattr(survey, name) for name in ("csi", "position", "station")})


if __name__ == "__main__":
    define(flags.FLAGS)
    app.run(as_main(run))
