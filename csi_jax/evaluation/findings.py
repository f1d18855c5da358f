"""What a table of results says, in words and in `metrics.json`."""

from typing import Any

import numpy as np

from csi_jax import metrics
from csi_jax.evaluation import ratios, rows
from csi_jax.evaluation.table import ResultTable
from csi_jax.evaluation.text import label, metres, share
from csi_jax.model.diagnosis import is_clearly_unfamiliar

_SAME_PLACE = 1e-5  # of the survey's size: more than float32 loses
_FEW_POSITIONS = 20  # in a test; another draw of them would give quite another error
_NO_BETTER = 0.95  # of the error of guessing the centre
_SPLITS = {"random": "random split by position", "given": "separate test data"}


def record(table: ResultTable, name: str) -> dict[str, Any]:
    """What `metrics.json` says about one method."""
    best = [{"method": own, **table.scores[own]} for own in table.untrained]
    found = {
        "method": name,
        **table.scores[name],
        "split": table.first.run.split,
        "tracking": table.tracking,
        **table.difficulty,
        "methods": {own: table.scores[own] for own in table.methods},
        "best_untrained": next(iter(best), None),
        "repairs": list(table.repairs),
        "test_positions": rows.positions(table.tested),
        "validation": validation(table) if name == table.main else None,
        "ratios": {rival: own._asdict() for rival, own in table.ratios[name].items() if own},
    }
    if not table.is_pooled:
        return found
    runs = {own.first.run: own.scores[name] for own in table.runs}
    folds = [{"seed": r.seed, "fold": r.fold[0], **own} for r, own in runs.items() if r.fold]
    seeds = {str(run.seed): own for run, own in runs.items()}
    return found | ({"folds": folds} if folds else {"seeds": seeds})


def validation(table: ResultTable) -> dict[str, Any] | None:
    """The figures of the main method's held-out training samples."""
    if (own := table.validated).empty:
        return None
    hard = metrics.difficulty(table.first.train, rows.points(own, "spot_"))
    return {
        "mean_error": float(own["error"].mean()),
        "positions": rows.positions(own),
        "centre_error": hard["centre_error"],
    }


def cells(table: ResultTable) -> list[list[str]]:
    """A header and a row per method."""
    rivals = [f"vs {label(rival)}" for rival in table.ratios[table.main]]
    lines = [["method", "mean", "median", "90th percentile", *rivals, "inside radius90"]]
    for name, over in table.ratios.items():
        score = table.scores[name]
        errors = [metres(score[f"{kind}_error"]) for kind in ("mean", "median", "p90")]
        against = [str(own or "-") for own in over.values()]
        lines.append([table.label(name), *errors, *against, share(score["coverage90"])])
    return lines


def notes(table: ResultTable) -> str:
    """What goes below those."""
    lines = [conditions(table), *label_notes(table)]
    if "cmd" not in table.scores:
        lines.append("The model does not keep CMD's covariances; `compare` gives that baseline.")
    elif table.is_cmd_blind:
        lines.append("CMD compares antennas, and is blind with only one.")
    if len(table.untrained) > 1:
        names = ", ".join(map(label, table.untrained))
        lines.append(f"The untrained methods that were tried, best first: {names}.")
    if any(own and own.interval for over in table.ratios.values() for own in over.values()):
        lines.append(ratios.NOTE)
    return "\n".join(filter(None, [*lines, table.survey.provenance.credit]))


def label_notes(table: ResultTable) -> list[str]:
    """What errors are measured against, unless that is x and y as they were given."""
    found = [f"Errors are against the repaired labels: {'; '.join(table.repairs)}."]
    return found * bool(table.repairs) + ["Errors count x, y and z."] * ("true_z" in table.rows)


def conditions(table: ResultTable) -> str:
    """The split and its difficulty."""
    count, positions, run = len(table.tested), rows.positions(table.tested), table.first.run
    at = "" if positions == count else f" at {positions} position{'s' * (positions > 1)}"
    text = (
        f"{count} test samples{at}, {_SPLITS.get(run.split, f'{run.split} split')}; the median"
        " distance to the nearest training point is"
        f" {metres(table.difficulty['median_distance_to_training'])}."
        f" Guessing the centre gives {metres(table.difficulty['centre_error'])}."
    )
    if not table.is_pooled:
        return f"{text} {table.first.held_out}".rstrip()
    seeds = dict.fromkeys(str(own.first.run.seed) for own in table.runs)
    which = f"{run.fold[1]} folds of seed{'s' * (len(seeds) > 1)}" if run.fold else "Seeds"
    means = ", ".join(metres(own.scores[table.main]["mean_error"]) for own in table.runs)
    return f"{which} {', '.join(seeds)} together, on which {label(table.main)} has {means}. {text}"


def lead(table: ResultTable) -> str | None:
    """The validation's error, where the test has too few positions to go by."""
    own, positions = validation(table), rows.positions(table.tested)
    if own is None or not positions < min(_FEW_POSITIONS, own["positions"]):
        return None
    is_most = 2 * own["positions"] > len(np.unique(table.first.train, axis=0))
    return (
        f"{table.label(table.main)} has a {'cross-validated' if is_most else 'held-out'} mean"
        f" error of {metres(own['mean_error'])} over {own['positions']} training positions,"
        f" where guessing the centre gives {metres(own['centre_error'])}. Go by that: the test"
        f" has only {positions} position{'s' * (positions > 1)}."
    )


def failures(table: ResultTable) -> list[str]:
    """For each model that is of no use in some run, on the test or by the `lead`."""
    tests = [(n, own.scores[n] | own.difficulty) for own in table.runs for n in own.first.models]
    tests += [(own.main, held) for own in table.runs if lead(own) and (held := validation(own))]
    failed = {name for name, own in tests if own["mean_error"] >= _NO_BETTER * own["centre_error"]}
    return [
        f"{name} does no better than guessing the centre: check that the positions belong to"
        " these samples, and that the test area was surveyed."
        for name in table.first.models
        if name in failed
    ]


def warnings(table: ResultTable) -> list[str]:
    """Other reasons not to trust the figures."""
    hard, found = [own.difficulty for own in table.runs], []
    if any(own["median_distance_to_training"] <= _SAME_PLACE * own["centre_error"] for own in hard):
        found = ["Most test positions are also training positions, which makes the errors too low."]
    return [*found, *dict.fromkeys(filter(None, (own.first.leak_warning for own in table.runs)))]


def unfamiliar(table: ResultTable) -> list[str]:
    """For the page, what locating has already logged."""
    found = []
    for name in table.first.models:
        part, count = table.scores[name]["unfamiliar"], table.scores[name]["test_samples"]
        if part and is_clearly_unfamiliar(round(part * count), count):
            found.append(
                f"{name} finds {part:.0%} of the test samples unfamiliar, where 2% is usual:"
                " the receiver or the site differs from the survey's."
            )
    return found
