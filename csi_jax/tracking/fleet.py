"""Following many devices at once, a batch of their samples at a time, in constant memory."""

import functools
import math
from collections import OrderedDict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from csi_jax.model.estimate import Estimate
from csi_jax.model.locator import Locator
from csi_jax.model.model import Located
from csi_jax.runtime.batching import in_32_bits, padded_call, take
from csi_jax.runtime.compiler import jit, materialise
from csi_jax.survey import lazy
from csi_jax.tracking import filtering, tracker
from csi_jax.tracking.measurement import SiteScales

MOST_DEVICES = 512
IDLE_SECONDS = 600.0


class Fleet:
    """A filter for each device, as in `Positioner.track`. Making one compiles all that it runs."""

    @in_32_bits()
    def __init__(self, locator: Locator, speed: float | None, is_batched: bool = True) -> None:
        """Unless it `is_batched`, it takes one sample at a time, and is ready sooner."""
        self._locator = locator
        self.batch_size = lazy.chunk_size(locator.input_shape) if is_batched else 1
        self._site, self._speeds = tracker.scales(locator.model, speed)
        # For each device, the longest idle first: its row of the states, and its last sample's
        # time by its own clock and by ours.
        self._devices: OrderedDict[str, tuple[int, float, float]] = OrderedDict()
        self._free = list(range(MOST_DEVICES))
        self.displaced = 0  # devices that were forgotten to make room

        nothing = np.zeros((self.batch_size, *locator.input_shape), np.complex64)
        like = take(jit(tracker.measurements)(self._site, self._located(nothing[:1])), 0)
        state = jit(filtering.initial_state)(like, self._speeds)
        self._states = np.tile(ravel_pytree(state)[0], (MOST_DEVICES, 1))
        for some in (nothing[:1], nothing[:2], nothing):
            self.update(some, np.full(len(some), np.nan), [""] * len(some), 0.0)

    def __len__(self) -> int:
        return len(self._devices)

    @in_32_bits()
    def update(self, csi: np.ndarray, time: np.ndarray, device: list[str], now: float) -> Estimate:
        """For up to `batch_size` samples, which came at `now` seconds by a steady clock.

        One without a time is located alone, and one whose time goes back begins a new track.
        """
        located, timed = self._located(csi), np.flatnonzero(np.isfinite(time))
        self.forget(now)
        steps = [self._step(device[row], float(time[row]), now) for row in timed]
        slots, dt = np.reshape(steps, (-1, 2)).T
        given = take(located, timed), slots.astype(np.int32), dt.astype(np.float32)
        found = padded_call(functools.partial(self._advance, len(timed)), given, self.batch_size)
        position, radius = located.position, located.radius
        position[timed], radius[timed] = (part * self._site.radius for part in found)
        return tracker.as_estimate(self._locator, position, radius, located.familiar)

    def forget(self, now: float) -> None:
        """The devices that have been idle for ten minutes."""
        while self._devices and now - next(iter(self._devices.values()))[2] > IDLE_SECONDS:
            self._free.append(self._devices.popitem(last=False)[1][0])

    def _step(self, device: str, time: float, now: float) -> tuple[int, float]:
        if device not in self._devices and not self._free:
            self._free.append(self._devices.popitem(last=False)[1][0])
            self.displaced += 1
        is_known = device in self._devices
        slot, last, _ = self._devices.pop(device) if is_known else (self._free.pop(), -math.inf, 0)
        self._devices[device] = slot, time, now
        return slot, time - last if time >= last else math.inf

    def _located(self, csi: np.ndarray) -> Located:
        return self._locator.run(csi).only(tracker.NEEDED)

    def _advance(
        self, count: int, given: tuple[Located, np.ndarray, np.ndarray]
    ) -> tuple[Array, Array]:
        run = jit(filter_devices, donate_argnums=2)
        self._states, found = run(self._site, self._speeds, self._states, np.int32(count), *given)
        return found


def filter_devices(
    site: SiteScales,
    speeds: Array,
    states: Array,
    count: Array,
    located: Located,
    slots: Array,
    dt: Array,
) -> tuple[Array, tuple[Array, Array]]:
    """`tracker.live_step` on the first `count` rows in turn, each on the state in its slot.

    A state is one flat row of `states`, which XLA then updates in place.
    """
    like = take(tracker.measurements(site, take(located, slice(1))), 0)
    unravel = ravel_pytree(filtering.initial_state(like, speeds))[1]

    def step(row: Array, carry: Any) -> Any:
        states, found = carry
        own = jax.tree.map(lambda part: part[row][None], located)
        state = unravel(materialise(states[slots[row]]))
        state, new = tracker.live_step(site, speeds, state, own, dt[row])
        found = jax.tree.map(lambda part, one: part.at[row].set(one), found, new)
        return states.at[slots[row]].set(ravel_pytree(state)[0]), found

    empty = jnp.zeros_like(located.position), jnp.zeros_like(located.radius)
    return lax.fori_loop(0, count, step, (states, empty))
