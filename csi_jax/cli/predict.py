"""Locate every sample of a survey, and write a table of index,x,y[,z],radius90."""

import contextlib
import io
import logging
import sys

from absl import flags

from csi_jax.cli import common, distributed, options
from csi_jax.errors import naming
from csi_jax.runtime import files

_log = logging.getLogger(__name__)
_COLUMNS = ("time", "device", "file", "group", "track")


def define(values: options.Flags) -> None:
    common.define_model(values)
    options.define_data(values, labelled=False)
    options.define_path(values, "out", "A CSV, .xlsx or .parquet file, or - for standard output.")
    common.define_overwrite(values)
    text = "Add a column: 1 where a sample is like the survey, 0 where it is not."
    flags.DEFINE_bool("familiar", False, text, flag_values=values)
    text = f"Further columns to add at the end, from: {', '.join(_COLUMNS)}."
    flags.DEFINE_list("columns", [], text, flag_values=values)
    flags.register_validator(
        "columns",
        lambda names: set(names) <= set(_COLUMNS),
        f"must be some of {','.join(_COLUMNS)}",
        flag_values=values,
    )
    common.define_tracking(values)
    distributed.define(values)


def run(values: options.Flags, command: str) -> None:
    from csi_jax.evaluation import predictions
    from csi_jax.positioner.positioner import locator_of
    from csi_jax.runtime import hosts, outputs, tables
    from csi_jax.runtime.unrecorded import PREDICTIONS

    out = None if values.out in ("-", "/dev/stdout") else files.local_path(values.out)
    with contextlib.ExitStack() as stack:
        if out is not None:
            hosts.on_first(lambda: stack.enter_context(outputs.claimed(out)))
        model = common.open_model(values, to_locate=True)
        survey = common.load(values, model).survey
        stack.enter_context(common.sparing(values, survey))
        if out is not None:
            tables.require_room(out, len(survey))
            hosts.on_first(lambda: outputs.require(out, PREDICTIONS, values.overwrite))
        elif isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        with naming(survey.provenance.name):
            if values.tracking == "off":
                estimates = locator_of(model).locate_chunks(survey)
            else:
                smooth = values.tracking == "smooth"
                estimates = iter([model.track(survey, smooth, speed=values.speed)])

        def write() -> None:
            missed = predictions.write(
                out or sys.stdout,
                estimates,
                familiar=values.familiar,
                labels={name: predictions.labels_of(survey, name) for name in values.columns},
                kind=PREDICTIONS,
                overwrite=values.overwrite,
            )
            if out is not None:
                print(f"Wrote {len(survey)} rows to {out}.")
            if missed:
                text = "%d of %d samples are all zero or NaN; their rows are empty."
                _log.warning(text, missed, len(survey))

        hosts.on_first(write)
