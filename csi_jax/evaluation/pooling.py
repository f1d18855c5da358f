"""The findings of several splits of one survey, taken together."""

import dataclasses
import functools
from typing import Any

import numpy as np

from csi_jax.evaluation.findings import Findings
from csi_jax.evaluation.protocol import Run
from csi_jax.evaluation.site import Scored
from csi_jax.evaluation.text import metres
from csi_jax.model import estimate
from csi_jax.survey.tracks import Order


@dataclasses.dataclass(frozen=True, kw_only=True)
class Pooled(Findings):
    """Every split's test samples, one split after another. The models are the first split's."""

    parts: dict[Run, Findings]

    @property
    def runs(self) -> list[Findings]:
        return list(self.parts.values())

    @property
    def _folds(self) -> int:
        """Their count; 0 without any."""
        return (next(iter(self.parts)).fold or (0, 0))[1]

    @functools.cached_property
    def difficulty(self) -> dict[str, float]:
        found = [part.difficulty for part in self.parts.values()]
        return {key: float(np.mean([one[key] for one in found])) for key in found[0]}

    def columns(self) -> dict[str, np.ndarray]:
        found = {"seed": [run.seed for run in self.parts]}
        found |= {"fold": [run.fold[0] for run in self.parts if run.fold]} if self._folds else {}
        counts = [len(part.rows) for part in self.runs]
        return {name: np.repeat(values, counts) for name, values in found.items()}

    def record(self, name: str) -> dict[str, Any]:
        scores = {run: part.scores[name] for run, part in self.parts.items()}
        folds = [{"seed": r.seed, "fold": r.fold[0], **own} for r, own in scores.items() if r.fold]
        seeds = {str(run.seed): own for run, own in scores.items()}
        return super().record(name) | ({"folds": folds} if folds else {"seeds": seeds})

    def conditions(self) -> str:
        seeds = list(dict.fromkeys(str(run.seed) for run in self.parts))
        which = f"Seeds {', '.join(seeds)}"
        if self._folds:
            which = f"{self._folds} folds of seed{'s' * (len(seeds) > 1)} {', '.join(seeds)}"
        means = ", ".join(metres(part.scores[self.main]["mean_error"]) for part in self.runs)
        return (
            f"{which} together, on which {self.label(self.main)} has {means}."
            f" {super().conditions()}"
        )

    def failures(self) -> list[str]:
        return list(dict.fromkeys(text for part in self.parts.values() for text in part.failures()))

    def warnings(self) -> list[str]:
        return list(dict.fromkeys(text for part in self.parts.values() for text in part.warnings()))


def pooled(parts: dict[Run, Findings]) -> Pooled:
    """From the findings of the same methods. Folds test every sample, and need no validation."""
    found = list(parts.values())
    first = found[0]
    extras = [name for name in first.extras if all(name in part.extras for part in found)]
    periods = [part.periods.names for part in found if part.periods]
    validated = [part.validated for run, part in parts.items() if part.validated and not run.fold]
    return Pooled(
        data=first.data,
        credit=first.credit,
        split=first.split,
        train=first.train,
        truth=np.concatenate([part.truth for part in found]),
        rows=np.concatenate([part.rows for part in found]),
        crs=first.crs,
        estimates={
            name: estimate.join(part.estimates[name] for part in found) for name in first.estimates
        },
        extras={name: estimate.join(part.extras[name] for part in found) for name in extras},
        models=first.models,
        command=first.command,
        order=Order(np.zeros(0, int), np.zeros(0)),  # each split's own report shows its tracks
        parts=parts,
        is_cmd_blind=first.is_cmd_blind,
        places=np.concatenate(
            [part.truth if part.places is None else part.places for part in found]
        ),
        periods=first.periods and first.periods._replace(names=np.concatenate(periods)),
        validated=functools.reduce(Scored.join, validated) if validated else None,
        embedded=first.embedded,
        audit=first.audit,
        repairs=first.repairs,
        suspect=first.suspect,
        costs=first.costs,
    )
