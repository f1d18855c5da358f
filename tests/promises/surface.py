"""What a release promises, as JSON: python tests/promises/surface.py > tests/promises/COMMIT.json

Run it with that release installed. A stored file is never made again.
"""

import contextlib
import csv
import dataclasses
import importlib
import inspect
import io
import json
import tempfile
from pathlib import Path

import numpy as np
from absl import flags

import csi_jax
from csi_jax.cli.main import main

MODULES = ("recipes", "losses", "sampling", "features", "encoders", "neighbours", "baselines")
MODULES = ("csi_jax", *(f"csi_jax.{name}" for name in (*MODULES, "metrics")))


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else default(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def default(value):
    """A recipe goes by its name, since its fields are held on their own."""
    return value.name if isinstance(value, csi_jax.recipes.Recipe) else repr(value)


def python():
    """Each public name, with the parameters of those that can be called."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(value) and issubclass(value, Exception):
                found |= {f"{path} is a {base.__name__}": None for base in value.__mro__}
                continue
            found[path] = parameters(value) if callable(value) else None
            for member, raw in vars(value).items() if inspect.isclass(value) else ():
                if not member.startswith("_") or member in ("__len__", "__getitem__", "__call__"):
                    is_method = inspect.isfunction(raw) or isinstance(raw, classmethod)
                    found[f"{path}.{member}"] = (
                        parameters(getattr(value, member)) if is_method else None
                    )
    survey = csi_jax.Survey(np.ones((1, 1, 1)))
    attributes = [f"Survey.{name}" for name in vars(survey) if not name.startswith("_")]
    attributes += [f"Estimate.{field.name}" for field in dataclasses.fields(csi_jax.Estimate)]
    return found | {f"csi_jax.{name}": None for name in attributes}


def run(*args):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        main([str(arg) for arg in args])
    return out.getvalue()


def command_flags():
    """Each command's flags, with their type, default and choices."""
    found = {}
    for name in [line.split()[0] for line in run("--help").splitlines() if line.startswith("  ")]:
        values = flags.FlagValues()
        importlib.import_module(f"csi_jax.cli.{name}").define(values)
        for flag in (values[key] for key in values):
            found[f"{name} --{flag.name}"] = [flag.flag_type(), flag.default]
            for choice in getattr(flag.parser, "enum_values", ()):
                found[f"{name} --{flag.name}={choice}"] = None
    return found


def written():
    """The files that the commands write, with each CSV's columns and each JSON's keys."""
    rng = np.random.default_rng(0)
    position = rng.uniform(0, 9, (120, 3))
    csi = np.exp(1j * position @ rng.normal(0, 0.2, (3, 8))).reshape(120, 4, 2)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        np.savez("s.npz", csi=csi, position=position)
        tiny = "--data=s.npz", "--epochs=1", "--hidden_size=4"
        run("train", *tiny, "--workdir=train", "--dimensions=3")
        run("compare", *tiny, "--workdir=compare", "--methods=fast,svd", "--dimensions=2")
        run("evaluate", "--model=compare/fast", "--data=s.npz", "--workdir=evaluate")
        run("predict", "--model=compare/fast", "--data=s.npz", "--out=flat.csv")
        run("predict", "--model=train", "--data=s.npz", "--out=high.csv")
        run("export", "--model=train", "--out=model.jax")
        found = {}
        for file in sorted(Path().rglob("[!.]*")):
            if "checkpoints" not in file.parts[:-1]:
                found |= contents(file)
        return found


def contents(file):
    name = file.as_posix()
    if file.suffix == ".csv":
        return {name: next(csv.reader(file.read_text().splitlines()))}
    if file.suffix == ".json":
        return {f"{name}: {key}": None for key in json.loads(file.read_text())}
    if file.suffix == ".jax":
        import jax

        exported = jax.export.deserialize(bytearray(file.read_bytes()))
        outputs = jax.tree.unflatten(exported.out_tree, exported.out_avals)
        return {f"{name}: {key}": str(value) for key, value in outputs.items()}
    return {name: None}


if __name__ == "__main__":
    parts = {"python": python(), "flags": command_flags(), "written": written()}
    blocks = (
        f'"{title}": {{\n'
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in part.items())
        for title, part in parts.items()
    )
    print("{\n" + "\n},\n".join(blocks) + "\n}\n}")
