"""Show how a survey's files are understood, and what training on them would need."""

import itertools
from typing import TYPE_CHECKING

from absl import flags

from csi_jax.cli import common, options
from csi_jax.errors import FileError, naming
from csi_jax.runtime.files import local_path

if TYPE_CHECKING:
    from csi_jax import Survey
    from csi_jax.formats.load import Loaded

_PLOT = "a survey's plot"


def define(values: options.Flags) -> None:
    options.define_data(values)
    text = "Also draw the CSI and the map, in this .png, .pdf or .svg file."
    flags.DEFINE_string("plot", None, text, flag_values=values)
    common.define_floor_plan(values)
    text = (
        "2 or 3: the dimensions that the labels are checked in; found from the survey unless given."
    )
    flags.DEFINE_integer("dimensions", None, text, lower_bound=2, upper_bound=3, flag_values=values)


def run(values: options.Flags, command: str) -> None:
    from csi_jax.runtime import outputs

    plot = None if values.plot is None else local_path(values.plot)
    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise FileError(f"--plot={plot} must end in .png, .pdf or .svg")
    if plot is None:
        _describe(values, common.load(values))
        return
    with outputs.claimed(plot):
        loaded = common.load(values)
        with common.sparing(values, loaded.survey):
            outputs.require(plot, _PLOT)
        survey = _describe(values, loaded)
        from csi_jax.evaluation.report import drawing, overview  # matplotlib is slow to import

        with naming(survey.provenance.name):
            plan = common.floor_plan(values, survey.position, survey.crs)
            drawing.write(overview.draw(survey, plan), plot, _PLOT)
    print(f"{'plot:':20}{plot}")


def _describe(values: options.Flags, loaded: "Loaded") -> "Survey":
    """Print the facts, and give the survey as the audit leaves it."""
    from csi_jax.evaluation import inspection

    parts = list(loaded.parts.values())
    formats = ", ".join(dict.fromkeys(part.format for part in parts))
    files = [
        ("format", formats if len(parts) == 1 else f"{formats}, {len(parts)} files"),
        ("CSI", parts[0].layout),
    ]
    reading = loaded.survey.provenance.reading
    for name, own in (("senders", reading.senders), ("receivers", reading.receiver_names)):
        files += [(name, ", ".join(own))] if own else []
    survey, audit = inspection.checked(loaded.survey, values.dimensions)
    for name, text in itertools.chain(files, inspection.facts(survey, loaded.position_key), audit):
        print(f"{name + ':':20}{text}")
    return survey
