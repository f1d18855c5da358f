"""What `--help` and `--helpfull` print."""

import textwrap
from types import ModuleType

from absl import flags

from csi_jax import recipes

_WIDTH = 90
# `--help` only names these, and the recipes' fields but for the few that are usual.
_RARE = {
    *("csi_key", "position_key", "axes", "values", "shape", "subcarrier_order", "coordinates"),
    *("sender", "receivers", "wifi_channel", "stations", "time_offset", "speed"),
    *("checkpoint_seconds", "tensorboard", "keep_cmd", "floor_plan_extent"),
    *("distributed", "coordinator_address", "coordinator_bind_address"),
    *("num_processes", "process_id"),
    *recipes.PARTS,
    *(recipes.FIELDS.keys() - {"epochs", "dimensions"}),
}
_FIRST = ("model", "data", "workdir", "out")


def overview(commands: dict[str, ModuleType]) -> str:
    """A line for each command."""
    lines = [f"  {name:9} {_summary(module)}" for name, module in commands.items()]
    head = "Positioning from radio channel state information.\n\nusage: csi-jax COMMAND [flags]\n"
    return "\n".join([head, *lines, "\n`csi-jax COMMAND --help` lists a command's flags."])


def of_command(name: str, module: ModuleType, values: flags.FlagValues, is_full: bool) -> str:
    """Its usual flags; then the others, in full or by name."""
    usual = sorted((key for key in values if key not in _RARE), key=lambda key: key not in _FIRST)
    rare = [key for key in values if key in _RARE]
    lines = [f"{_summary(module)}\n\nusage: csi-jax {name} [flags] [--flagfile=FILE]\n"]
    lines += [_described(values[key]) for key in usual]
    if rare and is_full:
        lines += ["\nFurther flags:\n", *(_described(values[key]) for key in rare)]
    elif rare:
        lines.append(f"\n`csi-jax {name} --helpfull` also describes:")
        lines.append(_filled(" ".join(f"--{key}" for key in rare), indent=2))
    return "\n".join(lines)


def _summary(module: ModuleType) -> str:
    return (module.__doc__ or "").strip()


def _described(flag: flags.Flag) -> str:
    default = "" if flag.default in (None, False, []) else f" Default: {flag.default}."
    return f"  --{'[no]' * flag.boolean}{flag.name}\n{_filled(f'{flag.help}{default}', indent=6)}"


def _filled(text: str, indent: int) -> str:
    return textwrap.indent(textwrap.fill(text, _WIDTH, break_on_hyphens=False), " " * indent)
