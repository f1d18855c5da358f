"""What each part of `fast` contributes, on validation samples. The same command resumes.

    python experiments/ablation.py --data=munich --workdir=runs/ablation

The default test split is put aside and never looked at. The rest is split again, and each row
trains without one part. It is scored on the validation samples as they are, at 5 dB SNR, and with
an eighth of the antennas dead.
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
from absl import app, flags

import csi_jax
from csi_jax import baselines, metrics
from csi_jax.cli import options
from csi_jax.cli.console import as_main
from csi_jax.evaluation.changes import changed
from csi_jax.evaluation.text import aligned, metres
from csi_jax.methods.base import Encoder
from csi_jax.methods.fast import constants
from csi_jax.methods.fast.method import FastMethod
from csi_jax.positioner.positioner import locator_of
from csi_jax.runtime import files, outputs
from csi_jax.survey.splits import SPLITS

VIEWS = csi_jax.recipes.FAST.views.split(",")


def without(*views: str) -> dict[str, Any]:
    return {"views": ",".join(view for view in VIEWS if view not in views)}


VARIANTS: dict[str, dict[str, Any]] = {
    "whole": {},
    "untrained": {"epochs": 1, "learning_rate": 1e-12},
    "no_beams": without("beams"),
    "no_covariance": without("covariance"),
    "no_amplitude": without("amplitude"),
    "no_gain_or_delay": without("gain", "delay"),
    "no_view_weights": {"weigh_views": False},
    "peak_alignment": {"arrival_threshold": 0.99},
    "no_mixing": {"mixing": 0.0},
    "no_noise": {"noisy_share": 0.0},
    "no_weight_decay": {"weight_decay": 0.0},
    "papers_readout": {"readout": "inverse", "neighbours": 4},
    "bfloat16": {"dtype": "bfloat16"},
}
# The parts that no flag turns off: what holds each, its name, and what takes its place.
PATCHES: dict[str, tuple[Any, str, Any]] = {
    "no_antenna_dropout": (constants, "DROPOUT_SAMPLES", 0.0),
    "no_large_array_views": (constants, "LARGE_ARRAY", 1 << 30),
    "no_first_layer_pca": (FastMethod, "variants", lambda self, own, _: [Encoder(self, own)]),
    "no_channel_offsets": (constants, "REGRESSORS", ("embedding",)),
}
CHANGES = {"5 dB": "at 5 dB SNR", "dead antennas": "antennas dead"}  # parts of `stress`'s names
RETIRED = ("no_fading",)  # `fast` no longer has this part, so the row is the same as "whole"


def define(values: flags.FlagValues) -> None:
    options.define_data(values)
    options.define_path(values, "workdir", "Where the runs and the table go.")
    flags.DEFINE_list("variants", [*VARIANTS, *PATCHES], "The rows.", flag_values=values)
    text = "How test and validation samples are held out."
    flags.DEFINE_enum("split", "random", list(SPLITS), text, flag_values=values)
    flags.DEFINE_list("seeds", "0", "Each row is the mean over these.", flag_values=values)
    options.define_training(values, ["fast"])


def errors_of(model: csi_jax.Positioner, test: csi_jax.Survey) -> dict[str, np.ndarray]:
    """As the samples are, and after each of the `CHANGES` that the receiver allows."""
    assert test.position is not None
    csi = np.asarray(test.csi[:])
    sets = {"mean": csi}
    for name, after in changed(csi, locator_of(model).layout, seed=0):
        sets |= {column: after for column, part in CHANGES.items() if part in name}
    return {
        column: metrics.errors(model.locate(own).position, test.position)
        for column, own in sets.items()
    }


def run(values: flags.FlagValues) -> None:
    if not set(values.variants) <= {*VARIANTS, *PATCHES, *RETIRED}:
        raise csi_jax.InputError(f"--variants must be some of {','.join([*VARIANTS, *PATCHES])}")
    fast, folder = options.chosen_recipe(values, "fast"), files.local_path(values.workdir)
    with outputs.claimed_workdir(folder, ["ablation.txt"]):
        rest = csi_jax.load_survey(**options.data_options(values)).split(split=values.split)[0]
        errors: dict[str, list[dict[str, np.ndarray]]] = {n: [] for n in ("cmd", *values.variants)}
        gaps = []
        for seed in map(int, values.seeds):
            train, validation = rest.split(0.2, seed + 1, values.split)
            assert train.position is not None and validation.position is not None
            hard = metrics.difficulty(train.position[:, :2], validation.position[:, :2])
            gaps.append(hard["median_distance_to_training"])
            estimate = baselines.baseline_estimate("cmd", train, validation)
            errors["cmd"].append({"mean": metrics.errors(estimate, validation.position)})
            for name in values.variants:
                recipe = dataclasses.replace(fast, **VARIANTS.get(name, {}))
                with patched(name):
                    model = csi_jax.fit(
                        train, recipe, seed=seed, workdir=folder / f"{name}_seed{seed}"
                    )
                    errors[name].append(errors_of(model, validation))

        def pooled(name: str, column: str = "mean") -> np.ndarray:
            return np.concatenate([own.get(column, []) for own in errors[name]])

        rows, cmd = [["variant", "mean", "median", "vs CMD", *CHANGES]], np.nanmean(pooled("cmd"))
        for name in errors:
            mean, median = (float(f(pooled(name))) for f in (np.nanmean, np.nanmedian))
            after = [pooled(name, column) for column in CHANGES]
            ratios = [f"{np.nanmean(own) / cmd:.2f}" if len(own) else "" for own in after]
            rows.append([name, metres(mean), metres(median), f"{mean / cmd:.2f}", *ratios])
        text = (
            f"{aligned(rows)}\n\nRatios are to CMD's error on the unchanged samples."
            f" {values.split.title()} split; the median distance to the nearest"
            f" training point is {metres(float(np.mean(gaps)))}."
        )
        outputs.write_text(folder / "ablation.txt", f"{text}\n")
        print(text)


@contextlib.contextmanager
def patched(name: str) -> Iterator[None]:
    """Without a part of `PATCHES`, if the name is one. No trace outlives a change of constants."""
    if name not in PATCHES:
        yield
        return
    jax.clear_caches()
    with mock.patch.object(*PATCHES[name]):
        yield
    jax.clear_caches()


main = as_main(run)

if __name__ == "__main__":
    define(flags.FLAGS)
    app.run(main)
