"""Groups of flags that several commands share, and what their values mean."""

import dataclasses
import logging
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from absl import flags

from csi_jax import recipes
from csi_jax.errors import InputError

if TYPE_CHECKING:
    from csi_jax.formats.load import Loaded

_log = logging.getLogger(__name__)
Flags: TypeAlias = flags.FlagValues
BASELINES = ("cmd", "svd", "magn")
METHODS = (*recipes._BY_NAME, *BASELINES)


def define_path(values: Flags, name: str, text: str) -> None:
    """A flag that must be given."""
    flags.DEFINE_string(name, None, f"{text} Required.", flag_values=values, required=True)


def define_model(values: Flags) -> None:
    """The trained model to use."""
    define_path(values, "model", "The model/ folder that `train` wrote.")


def define_overwrite(values: Flags) -> None:
    """Permission to replace the output."""
    flags.DEFINE_bool("overwrite", False, "Replace what is at --out.", flag_values=values)


def define_data(values: Flags, labelled: bool = True) -> None:
    """Where the survey is and how to read it."""
    text = "A file, a folder, a glob, a list with commas, or munich (simulated). Required."
    flags.DEFINE_multi_string("data", None, text, flag_values=values, required=True)
    values["data"].help = f"{text} It may be repeated."
    texts = {
        "csi_key": "The CSI's array, or RE,IM for separate parts.",
        "axes": "The CSI's axes as stored, from: sample, antenna, subcarrier, complex, repeat.",
    }
    if labelled:
        texts["positions"] = "A CSV or array file with one position per sample."
        texts["position_key"] = "The positions' array, or X,Y for separate arrays or columns."
    for name, text in texts.items():
        flags.DEFINE_string(name, None, text, flag_values=values)
    text = "The order of the subcarriers; fft has the centre frequency first."
    flags.DEFINE_enum("subcarrier_order", None, ["ascending", "fft"], text, flag_values=values)
    if labelled:
        text = "What the positions are, if their names do not say."
        choices = ["metres", "latlon", "lonlat"]
        flags.DEFINE_enum("coordinates", None, choices, text, flag_values=values)


def load(values: Flags, shape: tuple[int, int] | None = None) -> "Loaded":
    """The survey that the data flags name. `shape` is a model's antennas and subcarriers."""
    from csi_jax.formats import load, part

    def get(name: str) -> Any:
        return values.get_flag_value(name, None) if name in values else None

    labelled = "positions" in values or "data" not in values
    hints = part.Hints(get("csi_key"), get("position_key"), get("axes"), shape, labelled=labelled)
    data = get("data") or "munich"
    return load.load(data, hints, get("positions"), get("subcarrier_order"), get("coordinates"))


def define_split(values: Flags) -> None:
    """How test samples are held out."""
    text = "Seeds the split and the training."
    flags.DEFINE_integer("seed", 0, text, lower_bound=0, upper_bound=2**31 - 1, flag_values=values)
    text = "Share of the samples held out for testing; 0 trains on all."
    flags.DEFINE_float("test_fraction", 0.1, text, flag_values=values)
    text = "Hold out whole positions (random), areas (block) or groups (group)."
    flags.DEFINE_enum("split", "random", ["random", "block", "group"], text, flag_values=values)


def define_training(values: Flags, names: Sequence[str] = tuple(recipes._BY_NAME)) -> None:
    """A flag for each field of the named recipes, and for checkpoints."""
    text = "Seconds between checkpoints."
    flags.DEFINE_float("checkpoint_seconds", 60.0, text, lower_bound=0, flag_values=values)
    definers: dict[type, Any] = {
        int: flags.DEFINE_integer,
        float: flags.DEFINE_float,
        bool: flags.DEFINE_bool,
        str: flags.DEFINE_string,
    }
    for field, (rule, text) in recipes._FIELDS.items():
        users = [recipes._BY_NAME[n] for n in names if hasattr(recipes._BY_NAME[n], field)]
        shown = ((recipe.name, getattr(recipe, field)) for recipe in users)
        defaults = "; ".join(f"{n}: {'automatic' if v is None else v}" for n, v in shown)
        if users:
            definers[rule.kind](field, None, f"{text} ({defaults})", flag_values=values)


def chosen_recipes(values: Flags, names: Sequence[str]) -> dict[str, recipes.Recipe]:
    """The recipes among the named methods, with the flags that were given applied."""
    given = {f: values[f].value for f in recipes._FIELDS if f in values}
    given = {field: value for field, value in given.items() if value is not None}
    chosen, used = {}, {"dimensions", "neighbours"} if set(names) & set(BASELINES) else set()
    for name in names:
        if name not in METHODS:
            raise InputError(f"there is no method {name!r}: choose from {','.join(METHODS)}")
        if name not in BASELINES:
            changes = {f: v for f, v in given.items() if hasattr(recipes._BY_NAME[name], f)}
            chosen[name] = dataclasses.replace(recipes._BY_NAME[name], **changes)
            used |= changes.keys()
    for field in given.keys() - used:
        _log.warning("--%s has no effect on %s.", field, " or ".join(names))
    return chosen
