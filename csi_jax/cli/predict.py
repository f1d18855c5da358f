"""Locate every sample of a survey, and write index,x,y[,z],radius90 as CSV."""

import logging
import sys
from pathlib import Path

from csi_jax import _files
from csi_jax import _flags as options
from csi_jax.errors import FileError, naming

_log = logging.getLogger(__name__)
_OURS = (b"", b"index,x,y,radius90\n", b"index,x,y,z,radius90\n")


def define(values: options.Flags) -> None:
    options.define_model(values)
    options.define_data(values, labelled=False)
    options.define_path(values, "out", "The CSV file, or - for standard output.")
    options.define_overwrite(values)


def run(values: options.Flags, command: str) -> None:
    from csi_jax.evaluation import predictions
    from csi_jax.positioner.positioner import Positioner

    out = None if values.out in ("-", "/dev/stdout") else _files.local(values.out)
    if out and out.exists() and not (out.is_file() and (values.overwrite or _is_ours(out))):
        raise FileError(f"{out} exists and holds no predictions: choose another --out")
    model = Positioner.load(values.model)
    loaded = options.load(values, model.input_shape)
    with naming(loaded.name):
        estimates = model._estimates(loaded.survey)
    if out is None:
        missed = predictions.write(sys.stdout, estimates)
    else:
        with _files.whole(out) as draft, draft.open("w", newline="") as file:
            missed = predictions.write(file, estimates)
        print(f"Wrote {len(loaded.survey)} rows to {out}.")
    if missed:
        count = len(loaded.survey)
        _log.warning("%d of %d samples are all zero or NaN; their rows are empty.", missed, count)


def _is_ours(file: Path) -> bool:
    with file.open("rb") as stream:
        return stream.readline(100) in _OURS
