"""The one training loop: runs of steps, with progress, checks and checkpoints between them."""

import contextlib
import functools
import logging
import signal
import threading
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from csi_jax.errors import TrainingStopped
from csi_jax.runtime import hosts, progress, threads
from csi_jax.training.step import State, advance

if TYPE_CHECKING:
    from csi_jax.training.checkpoints import Checkpoints
    from csi_jax.training.early_stopping import EarlyStopping
    from csi_jax.training.history import History

_log = logging.getLogger(__name__)
# One call to the device aims at this many steps, within these seconds.
_RUN_STEPS, _SHORT_RUN, _LONG_RUN = 12, 2.0, 18.0
_MOST_GROWTH = 8  # from one call to the next, as the first steps' times say little
_EPOCH_SAVE_SECONDS = 10.0  # the end of an epoch is saved, but no more often than this


def train(
    state: State,
    data: Any,
    checkpoints: "Checkpoints | None" = None,
    save_seconds: float = 60.0,
    label: str = "training",
    history: "History | None" = None,
    early: "EarlyStopping | None" = None,
) -> State:
    """Train to the end of the plan or of a cooldown, from the latest checkpoint if there is one."""
    plan = state.plan
    if checkpoints is not None:
        state = checkpoints.restore(state)
    step, end = int(state.step), _end(state)
    if step:
        _log.info("Resuming from step %d of %d.", step, end)
    if history is not None:
        history.begin(plan, step, mean_losses(state))
    count, saved_at = 1, time.monotonic()
    with (
        _stop_requests(checkpoints is not None) as stop,
        progress.showing(label, end, "step", initial=step) as advance_by,
    ):
        while step < end:
            check = early.next_check(step) if early and end == plan.steps else None
            recorded = history.next_check(step) if history else None
            count, began = (
                min(count, (check or end) - step, (recorded or end) - step),
                time.monotonic(),
            )
            state = _advanced(step + count, state, data)
            step, now, losses = step + count, time.monotonic(), mean_losses(state)
            if early and step == check:
                state = early.checked(state)
            end = _end(state)
            advance_by(count, f"loss {losses[-1]:.4g}", end)
            ended_epoch = step % plan.steps_per_epoch < count
            patience = min(save_seconds, _EPOCH_SAVE_SECONDS) if ended_epoch else save_seconds
            count, due, stopping = _agreed(
                count=_next_count(count, now - began, save_seconds),
                due=now - saved_at >= patience,
                stopping=stop.is_set(),
            )
            if history is not None and ended_epoch:
                history.add_losses(losses[: step // plan.steps_per_epoch])
            saves = checkpoints is not None and (due or stopping or step == end)
            is_check = step in (recorded, end)
            if history is not None and (is_check or (saves and not stopping)):
                history.follow(state, is_check)  # first, so that no checkpoint lacks its row
            if checkpoints is not None and saves:
                checkpoints.save(state)
                saved_at = time.monotonic()
            if stopping:
                raise TrainingStopped(
                    f"asked to stop: saved step {step} of {end}; the same command resumes"
                )
    return state


def train_several(states: list[State], data: list[Any]) -> list[State]:
    """Trainings in parallel, without checkpoints."""
    plan, step, count = states[0].plan, 0, 1
    with progress.showing("calibrating", plan.steps, "step") as advance_by:
        while step < plan.steps:
            count, began = min(count, plan.steps - step), time.monotonic()
            states = threads.parallel_map(functools.partial(_advanced, step + count), states, data)
            step += count
            advance_by(count)
            count, _, _ = _agreed(_next_count(count, time.monotonic() - began, _LONG_RUN))
    return states


def mean_losses(state: State) -> np.ndarray:
    """The mean loss of each epoch so far."""
    plan = state.plan
    done = int(state.step) - np.arange(plan.epochs) * plan.steps_per_epoch
    return np.asarray(state.losses)[done > 0] / np.minimum(done[done > 0], plan.steps_per_epoch)


def _end(state: State) -> int:
    return state.plan.steps if state.cooldown is None else int(state.cooldown.end)


def _advanced(until: int, state: State, data: Any) -> State:
    state, finite = advance(state, data, until)
    if not finite:
        raise TrainingStopped(
            f"the loss or a weight stopped being finite by step {until}, and that state was not"
            " saved: lower --learning_rate, in a new work directory"
        )
    return state


def _agreed(count: int, due: bool = False, stopping: bool = False) -> tuple[int, bool, bool]:
    """The first host's count of steps; and whether any host wants to save, or to stop."""
    counts, dues, stops = hosts.gather(np.array([[count, due, stopping]])).T
    return int(counts[0]), bool(dues.any()), bool(stops.any())


def _next_count(count: int, seconds: float, save_seconds: float) -> int:
    """Steps for the next call: enough to hide its overhead, few enough to stop soon when asked."""
    per_step = max(seconds / count, 1e-6)
    target = min(max(_SHORT_RUN, _RUN_STEPS * per_step), _LONG_RUN, save_seconds)
    return max(min(int(target / per_step), _MOST_GROWTH * count), 1)


@contextlib.contextmanager
def _stop_requests(wanted: bool) -> Iterator[threading.Event]:
    """Turns SIGTERM and a first Ctrl-C into an event, so that the loop can save before it stops."""
    stop = threading.Event()
    if not wanted or threading.current_thread() is not threading.main_thread():
        yield stop
        return

    def request(number: int, _: object) -> None:
        if stop.is_set() and number == signal.SIGINT:
            raise KeyboardInterrupt
        stop.set()

    before = {number: signal.signal(number, request) for number in (signal.SIGTERM, signal.SIGINT)}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
