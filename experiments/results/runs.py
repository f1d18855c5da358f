"""What the tables share: their models, and runs whose figures are kept, so that a table resumes."""

import dataclasses
import functools
import json
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

import csi_jax
from csi_jax import Positioner, Survey, metrics
from csi_jax.evaluation import text
from csi_jax.runtime import outputs
from csi_jax.survey.survey import positions_of
from experiments.results import surveys

Figures = dict[str, float]
Table = list[list[str]]  # a header and rows
TEST_FRACTION = 0.1


@dataclasses.dataclass(frozen=True, kw_only=True)
class Runs:
    """The folders, seeds and rows of one table."""

    data: Path
    workdir: Path  # of all tables
    table: str
    seeds: tuple[int, ...]
    only: tuple[str, ...] = ()  # the names of some rows; none for all

    def chosen(self, names: Iterable[str]) -> list[str]:
        """Those of a table's rows that were asked for."""
        names = list(names)
        if unknown := [name for name in self.only if name not in names]:
            raise csi_jax.InputError(f"there is no row {unknown[0]}: choose from {','.join(names)}")
        return [name for name in names if name in self.only or not self.only]

    def over_seeds(self, name: str, run: Callable[[int, Path], Figures]) -> dict[str, np.ndarray]:
        """Each figure of `run(seed, folder)`, for every seed. A finished run is not repeated."""
        found = []
        for seed in self.seeds:
            folder = self.workdir / self.table / name / f"seed{seed}"
            if not (file := folder / "figures.json").exists():
                figures = {key: float(x) for key, x in run(seed, folder).items()}
                outputs.write_text(file, json.dumps(figures, indent=2))  # NaN is allowed
            found.append(json.loads(file.read_bytes()))
        return {key: np.array([own[key] for own in found], float) for key in found[0]}

    def over_splits(
        self, names: Iterable[str], run: Callable[["Runs", str, str, int, Path], Figures]
    ) -> Iterator[tuple[list[str], dict[str, np.ndarray]]]:
        """A row's first cells and `over_seeds`, for each survey's random and harder split."""
        for name in self.chosen(names):
            source = surveys.SOURCES[name]
            for split in ("random", source.harder):
                own = functools.partial(run, self, name, split)
                yield [source.title, split], self.over_seeds(f"{name}/{split}", own)

    def survey(self, name: str) -> Survey:
        """One of `surveys.SOURCES`."""
        return surveys.load(name, self.data)

    def sides(self, name: str, split: str, seed: int) -> tuple[Survey, Survey]:
        """For training and for testing, as `train` and `compare` split it."""
        return self.survey(name).split(TEST_FRACTION, seed, split)

    def model(self, name: str, split: str, seed: int) -> Positioner:
        """The default recipe on the training side. It is trained once for all tables."""
        folder = self.workdir / "models" / name / split / f"seed{seed}"
        return csi_jax.fit(self.sides(name, split, seed)[0], seed=seed, workdir=folder)


def errors(position: np.ndarray, test: Survey) -> np.ndarray:
    """In metres. A sample that was not located counts as a guess of the centre."""
    truth = positions_of(test)
    return metrics.errors(np.where(np.isfinite(position), position, truth.mean(axis=0)), truth)


def scored(found: csi_jax.Estimate, test: Survey, name: str) -> Figures:
    """The mean error under this name, and the share inside the radius under `name inside`."""
    error = errors(found.position, test)
    return {name: error.mean(), f"{name} inside": np.mean(error <= found.radius90)}


def spread(values: np.ndarray) -> str:
    """The mean ± the standard deviation."""
    return text.spread(values.mean(), values.std(ddof=1) if len(values) > 1 else None)


def ratio(values: np.ndarray, others: np.ndarray) -> str:
    """Of the means."""
    return f"{values.mean() / others.mean():.2f}"


def share(values: np.ndarray) -> str:
    """The mean, as a percentage."""
    return f"{values.mean():.0%}"
