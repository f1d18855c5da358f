"""The `csi-jax` command: picks a subcommand, parses its flags, and reports mistakes briefly."""

import difflib
import gc
import os
import re
import shlex
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from types import ModuleType

from absl import flags

import csi_jax
from csi_jax.cli import (
    adapt,
    chart,
    code_cache,
    compare,
    demo,
    distributed,
    evaluate,
    export,
    extend,
    helping,
    inspect,
    live,
    predict,
    stress,
    train,
)
from csi_jax.cli.console import reporting
from csi_jax.errors import InputError

# Each has `define(flags)` and `run(flags, command line)`, and imports the heavy parts only to run.
COMMANDS: dict[str, ModuleType] = {
    module.__name__.rpartition(".")[2]: module
    for module in (
        *(demo, inspect, train, chart, predict, live),
        *(evaluate, compare, stress, adapt, extend, export),
    )
}
_HELP = {"--help", "-h", "-help", "--helpshort", "--helpfull"}
_OBJECTS_BETWEEN_COLLECTIONS = 2_000_000  # importing and tracing make many, and few cycles


def program() -> None:
    """`main` in a process of its own, which spares itself most searches for garbage."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # which slow every lowering
    try:
        main()
    finally:
        gc.freeze()  # or the exit would go through all of JAX's objects several times


def main(argv: Sequence[str] | None = None) -> None:
    """Run one command. A failure exits with a line on standard error."""
    args = list(sys.argv[1:] if argv is None else argv)
    if args[:1] == ["help"]:
        args = [*args[1:], "--help"]
    with reporting():
        if not args or args[0] in _HELP:
            print(helping.overview(COMMANDS))
        elif args[0] == "--version":
            print(f"csi-jax {csi_jax.__version__}")
        else:
            _run(args[0], args[1:])


def _run(name: str, args: list[str]) -> None:
    if name not in COMMANDS:
        raise InputError(f"there is no command {name!r}{_hint(name, COMMANDS)}; see --help")
    values = flags.FlagValues()
    COMMANDS[name].define(values)
    if _HELP & set(args):
        print(helping.of_command(name, COMMANDS[name], values, is_full="--helpfull" in args))
    else:
        command = _parse(name, values, args)
        from csi_jax.runtime import outputs  # which --help does without

        with outputs.sparing(_flag_files(args)), distributed.joined(values), code_cache.enabled():
            COMMANDS[name].run(values, command)


def _parse(name: str, values: flags.FlagValues, args: list[str]) -> str:
    """Set the flags. Gives the command line with flag files written out."""
    try:
        args = values.read_flags_from_files(args)
        extra = values(["csi-jax", *args])[1:]
    except flags.UnrecognizedFlagError as error:
        hint = _hint(f"--{error.flagname}", [f"--{flag}" for flag in [*values, "flagfile"]])
        raise InputError(
            f"{name} has no flag --{error.flagname}{hint}; see csi-jax {name} --help"
        ) from error
    except flags.Error as error:
        raise InputError(f"{' '.join(str(error).split())} (see csi-jax {name} --help)") from error
    if extra:
        raise InputError(
            f"{extra[0]!r} is not a flag: write --flag=value, and put a glob in quotes"
        )
    return shlex.join(["csi-jax", name, *args])


def _flag_files(args: Sequence[str]) -> list[Path]:
    """Those that the arguments name, and those that these name in turn."""
    found: list[Path] = []
    texts = ["\n".join(args)]
    while texts:
        for name in re.findall(r"^--?flagfile[=\n](.+)", texts.pop(), re.MULTILINE):
            if (file := Path(name.strip()).expanduser()).is_file() and file not in found:
                found.append(file)
                texts.append(file.read_text())
    return found


def _hint(word: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(known), n=1, cutoff=0.65)
    return f" (did you mean {close[0]}?)" if close else ""
