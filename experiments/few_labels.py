"""The error against the number of labels, with and without the other samples. It resumes.

    python experiments/few_labels.py --data=techtile.nc --workdir=runs/few_labels

Of the training samples, only so many keep their position. The others are given unlabelled.
"""

import copy
import dataclasses
import sys
from pathlib import Path
from typing import Any

import numpy as np
from absl import app, flags
from matplotlib.figure import Figure

import csi_jax
from csi_jax import Survey
from csi_jax.charting.anchoring import FEWEST_POSITIONS
from csi_jax.cli import options
from csi_jax.cli.console import as_main
from csi_jax.evaluation.report import drawing
from csi_jax.evaluation.text import aligned, metres
from csi_jax.recipes import Fast
from csi_jax.runtime import files, outputs
from csi_jax.survey.survey import positions_of


def define(values: flags.FlagValues) -> None:
    options.define_data(values)
    options.define_path(values, "workdir", "Where the runs, the table and the figure go.")
    text = "The numbers of labels, from 3; all for every training sample."
    flags.DEFINE_list("labels", "25,50,100,200,400", text, flag_values=values)
    options.define_split(values)
    options.define_training(values, ["fast"])


def score_of(train: Survey, test: Survey, recipe: Fast, seed: int, folder: Path) -> dict[str, Any]:
    """NaN where `fit` refuses three labels, which are enough only with a good chart."""
    try:
        model = csi_jax.fit(train, recipe, seed=seed, workdir=folder)
    except csi_jax.InputError as refusal:
        if np.isfinite(positions_of(train)[:, 0]).sum() > FEWEST_POSITIONS:
            raise
        print(f"{folder.name}: {refusal}", file=sys.stderr)
        return {"mean_error": np.nan, "coverage90": None}
    return csi_jax.evaluate(model, test).scores["fast"]


def run(values: flags.FlagValues) -> None:
    fast, folder = options.chosen_recipe(values, "fast"), files.local_path(values.workdir)
    with outputs.claimed_workdir(folder, ["few_labels.txt", "few_labels.png", "few_labels.pdf"]):
        survey = csi_jax.load_survey(**options.data_options(values))
        train, test = survey.split(values.test_fraction, values.seed, values.split)
        assert train.position is not None and isinstance(fast, Fast)
        counts = [len(train) if count == "all" else int(count) for count in values.labels]
        turn = np.random.default_rng(values.seed).permutation(len(train))
        errors: dict[str, list[float]] = {"labels alone": [], "with unlabelled": []}
        rows = [["labels", *errors, "ratio", "inside radius90"]]
        for count in counts:
            few = copy.copy(train)
            few.position = np.where((turn < count)[:, None], train.position, np.nan)
            scores = []
            for use in (False, True) if count < len(train) else (False,):
                recipe = dataclasses.replace(fast, use_unlabelled=use)
                workdir = folder / f"{count}_{'all' if use else 'alone'}"
                scores.append(score_of(few, test, recipe, values.seed, workdir))
            for curve, score in zip(errors.values(), (scores[0], scores[-1]), strict=True):
                curve.append(score["mean_error"])
            alone, both = (curve[-1] for curve in errors.values())
            inside = "-" if (share := scores[-1]["coverage90"]) is None else f"{share:.0%}"
            cells = [metres(alone), metres(both), f"{both / alone:.2f}"]
            rows.append([str(count), *("-" if "nan" in cell else cell for cell in cells), inside])
        drawing.save(curves(counts, errors), folder / "few_labels")
        outputs.write_text(folder / "few_labels.txt", f"{aligned(rows)}\n")
        print(aligned(rows))


def curves(counts: list[int], errors: dict[str, list[float]]) -> Figure:
    figure, (axes,) = drawing.panels(1, height=3.2)
    for at, (name, curve) in enumerate(errors.items()):
        axes.plot(counts, curve, marker="o", label=name, **drawing.line_style(at))
    axes.set(xscale="log", xlabel="labelled samples", ylabel="mean error (m)", ylim=(0, None))
    axes.set_xticks(counts, map(str, counts))
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


main = as_main(run)

if __name__ == "__main__":
    define(flags.FLAGS)
    app.run(main)
