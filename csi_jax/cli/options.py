"""The flags that the commands and the experiments' scripts share, and what they mean."""

import dataclasses
import logging
import pkgutil
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from absl import flags

from csi_jax import recipes
from csi_jax.errors import InputError

_log = logging.getLogger(__name__)
Flags: TypeAlias = flags.FlagValues


def define_path(values: Flags, name: str, text: str) -> None:
    """A flag that must be given."""
    flags.DEFINE_string(name, None, f"{text} Required.", flag_values=values, required=True)


def define_data(values: Flags, labelled: bool = True) -> None:
    """Where the survey is and how to read it."""
    text = "A file, a folder, a glob, a list with commas, or munich (simulated). Required."
    flags.DEFINE_multi_string("data", None, text, flag_values=values, required=True)
    values["data"].help = f"{text} It may be repeated."
    texts = {
        "csi_key": "The CSI's array; or RE,IM or AMPLITUDE,PHASE for two.",
        "axes": "The CSI's axes as stored, from: sample, antenna, subcarrier, complex, repeat.",
        "values": "What the numbers are, where names do not say: complex, amplitude, power, db,"
        " iq or qi (interleaved), or raw; with radians, degrees or taps if need be.",
        "sender": "Whose packets to take: a MAC address; or several, or all, as stations; A+B or"
        " any as one device; or each as a device of its own.",
        "receivers": "For a file from each receiver: files, folders, or their names as the paths"
        " have them, each as NAME or NAME=TEXT; one if there is only one receiver.",
        "wifi_channel": "The Wi-Fi channel of the packets to take, or those of several stations.",
        "shape": "Antennas and subcarriers of the packets to take, or of a table's rows: 3x30.",
    }
    if labelled:
        texts["positions"] = (
            "A CSV, xlsx or array file: a position for each sample, a timed log, file,x,y or"
            " spot,x,y. BOOK.xlsx#SHEET names a sheet."
        )
        texts["position_pattern"] = (
            "The coordinates in file or folder names, such as {x},{y}.csv; or {spot}, a name in"
            " --positions. It may have {station} and {group}."
        )
        texts["position_key"] = "The positions' array, or X,Y for separate arrays or columns."
    for name, text in texts.items():
        flags.DEFINE_string(name, None, text, flag_values=values)
    text = "Each antenna's station, such as 0,0,0,1,1,1. A trained model keeps its own."
    flags.DEFINE_list("stations", None, text, flag_values=values)
    text = "The order of the subcarriers; fft has the centre frequency first."
    flags.DEFINE_enum("subcarrier_order", None, ["ascending", "fft"], text, flag_values=values)
    if labelled:
        text = "What the positions are, if their names do not say."
        choices = ["metres", "latlon", "lonlat"]
        flags.DEFINE_enum("coordinates", None, choices, text, flag_values=values)
        text = "Seconds to add to the positions' times; negative for a log that is late."
        text += " Training finds it unless given; 0 keeps the times."
        flags.DEFINE_float("time_offset", None, text, flag_values=values)


def data_options(values: Flags) -> dict[str, Any]:
    """The keywords for `load_survey`. Those that a command has no flag for are None."""
    names = (
        "positions",
        "csi_key",
        "position_key",
        "axes",
        "subcarrier_order",
        "coordinates",
        "stations",
        "position_pattern",
        "values",
        "sender",
        "shape",
        "time_offset",
        "receivers",
        "wifi_channel",
    )
    return {name: values[name].value if name in values else None for name in ("data", *names)}


def define_seed(values: Flags) -> None:
    """The one source of randomness."""
    text = "Seeds the split and the training."
    flags.DEFINE_integer("seed", 0, text, lower_bound=0, upper_bound=2**31 - 1, flag_values=values)


class _Several(flags.EnumParser):
    """Some of the choices, with commas."""

    def parse(self, argument: str) -> str:
        return ",".join(map(super().parse, argument.split(",")))


def define_split(values: Flags, several: bool = False) -> None:
    """How test samples are held out."""
    define_seed(values)
    text = "Share of the samples held out for testing; 0 trains on all."
    flags.DEFINE_float("test_fraction", 0.1, text, flag_values=values)
    text = "Hold out whole positions (random), areas (block), groups (group) or stretches (time)."
    flags.DEFINE_enum(
        "split", "random", ["random", "block", "group", "time"], text, flag_values=values
    )
    if several:
        values["split"].parser = _Several(values["split"].parser.enum_values)
        values["split"].help += " Several, with commas, are run in turn."


def define_training(values: Flags, names: Sequence[str] = tuple(recipes.BY_NAME)) -> None:
    """A flag for each field of the named recipes, and for what training writes."""
    text = "Seconds between checkpoints."
    flags.DEFINE_float("checkpoint_seconds", 60.0, text, lower_bound=0, flag_values=values)
    text = "Also write TensorBoard's event files; it needs the package tensorboardX."
    flags.DEFINE_bool("tensorboard", False, text, flag_values=values)
    definers: dict[type, Callable[..., object]] = {
        int: flags.DEFINE_integer,
        float: flags.DEFINE_float,
        bool: flags.DEFINE_bool,
        str: flags.DEFINE_string,
    }
    for field, (rule, text) in recipes.FIELDS.items():
        defaults = []
        for recipe in (recipes.BY_NAME[name] for name in names):
            if hasattr(recipe, field):
                default = getattr(recipe, field)
                defaults.append(f"{recipe.name}: {'automatic' if default is None else default}")
        if defaults:
            definers[rule.kind](field, None, f"{text} ({'; '.join(defaults)})", flag_values=values)
    if "paper" in names:
        define_parts(values, [part for part in recipes.PARTS if part not in values])


def define_parts(values: Flags, names: Sequence[str]) -> None:
    """A user's code, for `paper` and `custom`."""
    for name in names:
        text = f"{recipes.PARTS[name]}, as module:name. For paper and custom."
        flags.DEFINE_string(name, None, text, flag_values=values)


def given_parts(values: Flags) -> dict[str, Any]:
    """The code that the flags name. Modules are found as by `python -m`."""
    found = {}
    for part in recipes.PARTS:
        name = values[part].value if part in values else None
        if name is None or (part == "loss" and ":" not in name):
            continue
        sys.path += [""] * ("" not in sys.path)
        try:
            found[part] = pkgutil.resolve_name(name)
        except (ImportError, AttributeError, ValueError, SyntaxError) as error:
            raise InputError(f"--{part}={name} must be module:name, but: {error}") from error
    return found


def chosen_recipe(values: Flags, name: str) -> recipes.Recipe:
    """The named recipe, with the flags that were given applied."""
    return _chosen_recipes(values, [name])[name]


def define_methods(values: Flags, text: str) -> None:
    """The methods to compare, and the flags of all their recipes."""
    others = [name for name in recipes.METHODS if name not in recipes.USUAL_METHODS]
    text += f" There are also {', '.join(others)} and custom."
    flags.DEFINE_list("methods", ",".join(recipes.USUAL_METHODS), text, flag_values=values)
    define_training(values)


def comparison(values: Flags, antennas: int) -> dict[str, Any]:
    """The keywords for `compare` that `define_methods` gives.

    Unless they were named, methods that need more antennas are left out.
    """
    names = [name.lower() for name in values.methods]
    if not names:
        raise InputError(f"--methods is empty: choose from {','.join(recipes.METHODS)}")
    if not values["methods"].present and antennas < recipes.PAPER_ANTENNAS:
        fewest = recipes.PAPER_ANTENNAS
        _log.warning("paper and direct need at least %d antennas, and are left out.", fewest)
        names = [name for name in names if name not in ("paper", "direct")]
    chosen = _chosen_recipes(values, names)
    neighbours = recipes.PAPER.neighbours if values.neighbours is None else values.neighbours
    return {
        "methods": {name: chosen.get(name, name) for name in names},
        "dimensions": values.dimensions,
        "keep_labels": bool(values.keep_labels),
        "baseline_neighbours": neighbours,
        "checkpoint_seconds": values.checkpoint_seconds,
        "tensorboard": values.tensorboard,
    }


def _chosen_recipes(values: Flags, names: Sequence[str]) -> dict[str, recipes.Recipe]:
    """The recipes among the named methods. Warns of a flag that none of the methods has."""
    given = {
        field: values[field].value
        for field in recipes.FIELDS
        if field in values and values[field].value is not None
    } | given_parts(values)
    chosen, used = {}, set()
    for name in names:
        if name in recipes.BASELINES:
            used |= {"dimensions", "keep_labels", "neighbours"}
        elif name in (*recipes.BY_NAME, recipes.Custom.name):
            kind = type(recipes.BY_NAME[name]) if name in recipes.BY_NAME else recipes.Custom
            fields = {field.name for field in dataclasses.fields(kind) if field.init}
            changes = {field: value for field, value in given.items() if field in fields}
            if kind is recipes.Custom and not changes.keys() >= {*recipes.NETWORK_PARTS}:
                raise InputError("custom needs --features and --encoder, each as module:name")
            chosen[name] = kind(**changes)
            used |= changes.keys()
        else:
            raise InputError(
                f"there is no method {name!r}: choose from {','.join(recipes.METHODS)}"
            )
    for field in given.keys() - used:
        if callable(given[field]):
            raise InputError(f"--{field} is for paper and custom, not {' or '.join(names)}")
        _log.warning("--%s has no effect on %s.", field, " or ".join(names))
    return chosen
