"""Add surveyed points to a model without training, giving a new model."""

from csi_jax import _flags as options
from csi_jax.errors import naming


def define(values: options.Flags) -> None:
    options.define_model(values)
    options.define_data(values)
    options.define_path(values, "out", "The folder for the new model.")
    options.define_overwrite(values)


def run(values: options.Flags, command: str) -> None:
    from csi_jax.positioner.positioner import Positioner

    model = Positioner.load(values.model)
    loaded = options.load(values, model.input_shape)
    with naming(loaded.name):
        extended = model.extend(loaded.survey)
    extended.save(values.out, overwrite=values.overwrite)
    print(f"Wrote {extended} to {values.out}.")
