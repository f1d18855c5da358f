"""Write a survey of a drop as an .npz file, which every command takes. It needs no Sionna.

python -m experiments.tr38901.write --paths=data/factory_paths.npz --points=3600 --out=factory.npz
"""

from absl import app, flags

from csi_jax.cli.console import as_main
from csi_jax.runtime import files
from experiments.make_survey import write_survey
from experiments.tr38901.surveys import Paths


def define(values: flags.FlagValues) -> None:
    flags.DEFINE_string("paths", None, "What `draw` wrote.", flag_values=values, required=True)
    flags.DEFINE_integer("points", 3600, "Random positions.", flag_values=values)
    flags.DEFINE_string("out", None, "The new .npz file.", flag_values=values, required=True)


def run(values: flags.FlagValues) -> None:
    write_survey(lambda: Paths(files.local_path(values.paths)).surveyed(values.points), values.out)


if __name__ == "__main__":
    define(flags.FLAGS)
    app.run(as_main(run))
