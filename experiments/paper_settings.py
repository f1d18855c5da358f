"""Short runs of the paper's recipe on validation samples, to find what a survey needs.

    python experiments/paper_settings.py --data=techtile.nc --workdir=runs/settings

Three random tenths are put aside for tests and never looked at. The same command resumes.
"""

import dataclasses
from typing import Any

import numpy as np
from absl import app, flags

import csi_jax
from csi_jax.cli import options
from csi_jax.cli.console import as_main
from csi_jax.runtime import files, outputs

_TEST_SEEDS, _VALIDATION, _VALIDATION_SEED = range(3), 0.15, 7
START = dataclasses.replace(
    csi_jax.recipes.PAPER,
    epochs=4,
    positives=4,
    negatives=16,
    negative_distance=0.3,
    image_size=1.0,
    calibration_fraction=0.0,
)
_BETTER = {"image_size": 0.3, "embedding_size": 128, "negative_distance": 0.0}
VARIANTS: dict[str, dict[str, Any]] = {
    "start": {},
    "size20": {"image_size": 20.0},
    "size_tenth": {"image_size": 0.1},
    "embedding128": {"embedding_size": 128},
    "cold": {"temperature": 0.3},
    "hot": {"temperature": 8.0},
    "quick_rate": {"learning_rate": 2e-3},
    "positives2": {"positives": 2},
    "info_nce": {"loss": "info_nce"},
    "soft_nearest_neighbour": {"loss": "soft_nearest_neighbour"},
    "indoor_positives4": _BETTER,
    "indoor": _BETTER | {"positives": 8},
}


def define(values: flags.FlagValues) -> None:
    options.define_data(values)
    options.define_path(values, "workdir", "Where the runs and the table go.")
    flags.DEFINE_list("variants", ",".join(VARIANTS), "The rows.", flag_values=values)


def run(values: flags.FlagValues) -> None:
    if not set(values.variants) <= set(VARIANTS):
        raise csi_jax.InputError(f"--variants must be some of {','.join(VARIANTS)}")
    survey, folder = (
        csi_jax.load_survey(**options.data_options(values)),
        files.local_path(values.workdir),
    )
    with outputs.claimed_workdir(folder, ["settings.txt"]):
        ranks = [np.random.default_rng(seed).permutation(len(survey)) for seed in _TEST_SEEDS]
        rest = survey[np.min(ranks, axis=0) >= round(len(survey) / 10)]
        train, validation = rest.split(_VALIDATION, _VALIDATION_SEED)
        lines = []
        for name in values.variants:
            recipe = dataclasses.replace(START, **VARIANTS[name])
            scores = csi_jax.evaluate(
                csi_jax.fit(train, recipe, workdir=folder / name), validation
            ).scores
            error, cmd = (scores[method]["mean_error"] for method in ("paper", "cmd"))
            lines.append(f"{name}: {error:.3g} m, {error / cmd:.2f} times CMD's")
            print(lines[-1], flush=True)
        outputs.write_text(folder / "settings.txt", "\n".join([*lines, ""]))


main = as_main(run)

if __name__ == "__main__":
    define(flags.FLAGS)
    app.run(main)
