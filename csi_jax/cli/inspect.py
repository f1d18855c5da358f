"""Show how a survey's files are understood, and what training on them would need."""

from csi_jax import _flags as options


def define(values: options.Flags) -> None:
    options.define_data(values)


def run(values: options.Flags, command: str) -> None:
    from csi_jax.evaluation import inspection

    for name, text in inspection.facts(options.load(values)):
        print(f"{name + ':':20}{text}")
