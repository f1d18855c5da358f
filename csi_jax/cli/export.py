"""Write a model as one file, from CSI to position and radius, that runs with jax alone."""

from csi_jax import _files
from csi_jax import _flags as options
from csi_jax.errors import FileError


def define(values: options.Flags) -> None:
    options.define_model(values)
    options.define_path(values, "out", "The file to write.")
    options.define_overwrite(values)


def run(values: options.Flags, command: str) -> None:
    from csi_jax.positioner.positioner import Positioner

    out = _files.local(values.out)
    if out.exists() and not (out.is_file() and values.overwrite):
        raise FileError(f"{out} exists: choose another --out, or give --overwrite")
    model = Positioner.load(values.model)
    model.export(out)
    crs, (antennas, subcarriers) = model._fitted.crs, model.input_shape
    print(f"Wrote {out}. Run it on complex64 CSI [batch, {antennas}, {subcarriers}] with")
    print("  jax.export.deserialize(bytearray(open(FILE, 'rb').read())).call(csi)")
    print("It gives position, position_residual (add them in float64) and radius90.")
    if crs is not None:
        print(f"Positions are in metres, in {crs}.")
