"""Write a model as one file, from CSI to position and radius, for jax alone or for IREE."""

from absl import flags

from csi_jax.cli import common, options
from csi_jax.errors import FileError
from csi_jax.runtime import files


def define(values: options.Flags) -> None:
    common.define_model(values)
    options.define_path(values, "out", "The file to write.")
    text = "jax, for jax.export; or iree, for IREE's runtime without JAX. ONNX is not offered."
    flags.DEFINE_string("format", "jax", text, flag_values=values)
    text = "For iree: host, the default; aarch64; or an ARM core such as cortex-a72."
    flags.DEFINE_string("target", None, text, flag_values=values)
    common.define_overwrite(values)


def run(values: options.Flags, command: str) -> None:
    from csi_jax.positioner.positioner import locator_of
    from csi_jax.runtime import outputs

    out = files.local_path(values.out)
    with outputs.claimed(out), common.sparing(values, None):
        if out.exists() and not values.overwrite:
            raise FileError(f"{out} exists: choose another --out, or give --overwrite")
        model = common.open_model(values)
        model.export(out, format=values.format, target=values.target, overwrite=values.overwrite)
    crs, (antennas, subcarriers) = locator_of(model).model.crs, model.input_shape
    if values.format == "jax":
        print(f"Wrote {out}. Run it on complex64 CSI [batch, {antennas}, {subcarriers}] with")
        print("  jax.export.deserialize(bytearray(open(FILE, 'rb').read())).call(csi)")
    else:
        print(f"Wrote {out}. Run it on a sample's float32 parts [{antennas}, {subcarriers}] with")
        print("  iree.runtime.load_vm_flatbuffer_file(FILE, driver='local-sync').main(real, imag)")
    print("It gives position, position_residual (add them in float64), radius90 and familiar.")
    if crs is not None:
        print(f"Positions are in metres, in {crs}.")
