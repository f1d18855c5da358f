"""Locate every sample of a survey, and write index,x,y[,z],radius90 as CSV."""

import logging
import re
import sys
from pathlib import Path

from absl import flags

import csi_jax
from csi_jax import _files, _flags
from csi_jax.cli import common
from csi_jax.errors import FileError, naming

_log = logging.getLogger(__name__)
_OURS = re.compile(rb"(index,x,y(,z)?,radius90(,familiar)?\n)?")


def define(values: _flags.Flags) -> None:
    common.define_model(values)
    _flags.define_data(values, labelled=False)
    _flags.define_path(values, "out", "The CSV file, or - for standard output.")
    common.define_overwrite(values)
    text = "Add a last column: 1 where a sample is like the survey, 0 where it is not."
    flags.DEFINE_bool("familiar", False, text, flag_values=values)
    common.define_tracking(values)


def run(values: _flags.Flags, command: str) -> None:
    from csi_jax.evaluation import predictions
    from csi_jax.positioner.positioner import locator_of

    out = None if values.out in ("-", "/dev/stdout") else _files.local(values.out)
    if out and out.exists() and not (out.is_file() and (values.overwrite or _is_ours(out))):
        raise FileError(f"{out} exists and holds no predictions: choose another --out")
    model = csi_jax.Positioner.load(values.model)
    survey = common.load(values, model).survey
    with naming(survey.provenance.name):
        if values.tracking == "off":
            estimates = locator_of(model).locate_chunks(survey)
        else:
            estimates = iter([model.track(survey, values.tracking == "smooth", speed=values.speed)])
    if out is None:
        missed = predictions.write(sys.stdout, estimates, familiar=values.familiar)
    else:
        with _files.whole(out) as draft, draft.open("w", newline="") as file:
            missed = predictions.write(file, estimates, familiar=values.familiar)
        print(f"Wrote {len(survey)} rows to {out}.")
    if missed:
        count = len(survey)
        _log.warning("%d of %d samples are all zero or NaN; their rows are empty.", missed, count)


def _is_ours(file: Path) -> bool:
    with file.open("rb") as stream:
        return _OURS.fullmatch(stream.readline(100)) is not None
