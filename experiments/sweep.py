"""The paper's sweep over the numbers of positives and negatives. The same command resumes.

python experiments/sweep.py --flagfile=experiments/flags/sweep_munich.flags
"""

import dataclasses
import re

from absl import app, flags

import csi_jax
from csi_jax import metrics
from csi_jax.cli import options
from csi_jax.cli.console import as_main
from csi_jax.evaluation.report import drawing, figures
from csi_jax.evaluation.text import aligned, metres
from csi_jax.runtime import files, outputs
from csi_jax.training import contents


def define(values: flags.FlagValues) -> None:
    options.define_data(values)
    options.define_path(values, "workdir", "Where the runs, the table and the figure go.")
    text = "Pairs of POSITIVESxNEGATIVES."
    flags.DEFINE_list("sizes", "1x1,4x16,8x32,16x64", text, flag_values=values)
    options.define_split(values)
    options.define_training(values, ["paper"])


def run(values: flags.FlagValues) -> None:
    if not all(re.fullmatch(r"\d+x\d+", size) for size in values.sizes):
        raise csi_jax.InputError(f"--sizes must be like 1x1,16x64, not {','.join(values.sizes)}")
    paper, folder = options.chosen_recipe(values, "paper"), files.local_path(values.workdir)
    assert isinstance(paper, csi_jax.recipes.Paper)
    with outputs.claimed_workdir(folder, ["sweep.txt", *contents.figures("sweep_cdf")]):
        survey = csi_jax.load_survey(**options.data_options(values))
        train, test = survey.split(values.test_fraction, values.seed, values.split)
        assert train.position is not None and test.position is not None
        rows, errors = [["positives, negatives", "mean error", "median error"]], {}
        for size in values.sizes:
            positives, negatives = map(int, size.split("x"))
            model = csi_jax.fit(
                train,
                dataclasses.replace(paper, positives=positives, negatives=negatives),
                seed=values.seed,
                workdir=folder / size,
                checkpoint_seconds=values.checkpoint_seconds,
                tensorboard=values.tensorboard,
            )
            results = csi_jax.evaluate(model, test)
            errors[f"|P| = {positives}, |N| = {negatives}"] = results.errors()
            cells = (metres(results.scores["paper"][key]) for key in ("mean_error", "median_error"))
            rows.append([f"{positives}, {negatives}", *cells])
        hard = metrics.difficulty(train.position[:, :2], test.position[:, :2])
        text = (
            f"{aligned(rows)}\n\nEpochs: {paper.epochs}; {values.split} split; the median distance"
            f" to the nearest training point is {metres(hard['median_distance_to_training'])}."
        )
        drawing.save(figures.error_cdf(errors), folder / "figures" / "sweep_cdf")
        outputs.write_text(folder / "sweep.txt", f"{text}\n")
        print(text)


main = as_main(run)

if __name__ == "__main__":
    define(flags.FLAGS)
    app.run(main)
