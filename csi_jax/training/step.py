"""The training step: a pure function from state to state, the same for every recipe."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx, struct, traverse_util
from jax import Array, lax, random
from jax.sharding import Mesh
from jax.typing import ArrayLike

from csi_jax.errors import InputError
from csi_jax.methods.base import Batch, Data, Weights
from csi_jax.recipes import Custom, Direct, Fast, Paper, ProbMap, Recipe, Regression
from csi_jax.runtime import compiler, devices
from csi_jax.runtime.batching import in_32_bits
from csi_jax.runtime.compiler import jit
from csi_jax.sampling import epoch_batch

# The fields that neither the features nor the shape of a state depend on.
_FREE = {"learning_rate", "weight_decay", "halve_every", "temperature", "negatives", "loss"}
_FREE |= {"sampler", "optimizer", "label_width", "mixing", "warmup_steps"}
for _kind in (Fast, Paper, Direct, ProbMap, Regression, Custom):
    jax.tree_util.register_static(_kind)


class Trainable(Protocol):
    """The part of a `Method` that the loop needs. A pytree."""

    @property
    def recipe(self) -> Recipe: ...

    @property
    def batch_size(self) -> int: ...

    def replace(self, **changes: Any) -> Any: ...

    def embed(self, weights: Weights, features: Any, /) -> Array: ...

    def restore(self, *values: dict[str, Any]) -> Any: ...

    def loss(self, encoder: Any, data: Any, batch: Batch, /) -> Array: ...

    def optimizer(self, steps_per_epoch: int, epochs: int) -> optax.GradientTransformation: ...

    def epochs(self, steps_per_epoch: int) -> int: ...


class Cooldown(NamedTuple):
    """Between these steps, the updates fall linearly to zero. Both are the plan's last at first."""

    start: Any
    end: Any
    errors: Any  # the mean held-out errors at each check of `early_stopping`


class Plan(struct.PyTreeNode):
    """What is fixed for a whole run."""

    method: Trainable
    samples: int = struct.field(pytree_node=False)
    mesh: Mesh = struct.field(pytree_node=False)

    @property
    def batch_size(self) -> int:
        return min(self.method.batch_size, self.samples)

    @property
    def steps_per_epoch(self) -> int:
        return math.ceil(self.samples / self.batch_size)

    @property
    def epochs(self) -> int:
        return self.method.epochs(self.steps_per_epoch)

    @property
    def steps(self) -> int:
        return self.epochs * self.steps_per_epoch

    @property
    def optimizer(self) -> optax.GradientTransformation:
        make = getattr(self.method.recipe, "optimizer", None) or self.method.optimizer
        return make(self.steps_per_epoch, self.epochs)

    def under(self, recipe: Recipe) -> "Plan":
        """For a recipe that may differ from the one that the data was prepared with."""
        own: Any = self.method.recipe
        given = vars(recipe) | {"dimensions": recipe.dimensions or own.dimensions}
        changes = {name: value for name, value in given.items() if value != vars(own).get(name)}
        if fixed := sorted(changes.keys() - _FREE) if type(recipe) is type(own) else ["kind"]:
            raise InputError(f"the data was prepared for another {fixed[0]}: prepare it again")
        if not changes:
            return self
        return self.replace(method=self.method.replace(recipe=dataclasses.replace(own, **changes)))


class State(NamedTuple):
    """All that a run needs to go on exactly as if it had not stopped. Get one from `init`.

    Attributes:
      step: the number of updates so far.
      params: the encoder's trained values, as nested dictionaries.
      rest: those without a gradient, such as batch norm's statistics.
      optimizer: optax's state.
      losses: the sum of each epoch's losses.
    """

    step: Any
    seed: Any
    params: Any
    rest: Any
    optimizer: Any
    order: Any  # this epoch's shuffle of the samples
    losses: Any
    plan: Plan
    cooldown: Cooldown | None = None  # None in a run that cannot stop early

    @property
    def steps_per_epoch(self) -> int:
        """The updates in which each sample is an anchor once."""
        return self.plan.steps_per_epoch

    @property
    def epochs(self) -> int:
        """The recipe's; or, if those are automatic, what suits the survey."""
        return self.plan.epochs


def make_plan(method: Trainable, samples: int) -> Plan:
    """The plan for the devices of the hosts that work together."""
    return Plan(method, samples, devices.joint())


@in_32_bits()
def init(recipe: Recipe, data: Data, key: Array) -> State:
    """The state before the first step. `jax.random.key(seed)` gives that of `fit`'s seed."""
    words = random.key_data(key)
    seed, method = words[-2] ^ words[-1], data.method
    encoder = method.restore(method.random_weights(seed), data.start)
    return initial_state(make_plan(method, len(data.labels)).under(recipe), encoder, seed)


def initial_state(plan: Plan, encoder: nnx.Module, seed: Any) -> State:
    """`init` from an encoder that is there already, on every device."""
    params, rest = map(nnx.to_pure_dict, nnx.state(encoder, nnx.Param, ...))
    state = compiler.call(first_state, plan, params, rest, jnp.uint32(seed))
    return state if compiler.is_traced(state) else devices.replicate(state, plan.mesh)


def first_state(plan: Plan, params: Any, rest: Any, seed: Array) -> State:
    """From the encoder's values with a gradient and without."""
    return State(
        step=jnp.int32(0),
        seed=seed,
        params=params,
        rest=rest,
        optimizer=plan.optimizer.init(params),
        order=jnp.zeros(plan.samples, np.int32),
        losses=jnp.zeros(plan.epochs, np.float32),
        plan=plan,
    )


def weights_of(state: State) -> Weights:
    """All of the encoder's values, on the host."""
    return jax.tree.map(np.array, _weights(state))


def _weights(state: State) -> Weights:
    flat = traverse_util.flatten_dict(state.params) | traverse_util.flatten_dict(state.rest)
    return traverse_util.unflatten_dict(flat)


@in_32_bits()
def embed(recipe: Recipe, state: State, csi: ArrayLike) -> Array:
    """The embeddings [n, d] of CSI [n, antennas, subcarriers], in the survey's subcarrier order.

    A recipe that regresses gives positions from `data.origin`. Embed a large survey in parts.
    """
    method: Any = state.plan.under(recipe).method
    if np.shape(csi)[1:] != (shape := (method.layout.antennas, method.layout.subcarriers)):
        raise InputError(f"the CSI must be [n, {shape[0]}, {shape[1]}], not {np.shape(csi)}")
    csi = csi if isinstance(csi, Array) else np.asarray(csi)
    return compiler.call(_embed, method, _weights(state), csi)


def _embed(method: Any, weights: Weights, csi: Array) -> Array:
    features, _ = method.preprocess(jnp.where(jnp.isfinite(csi), csi, 0).astype(jnp.complex64))
    return method.embed(weights, features)[:, : method.readout().size]


@in_32_bits()
def train_step(recipe: Recipe, state: State, data: Data) -> tuple[State, Array]:
    """One update, and its batch's loss. All randomness comes from the seed and the step's number.

    The recipe may differ from the prepared one in its rate, temperature, loss and the like.
    """
    return compiler.call(_train_step, recipe, state, data)


def _train_step(recipe: Recipe, state: State, data: Any) -> tuple[State, Array]:
    plan = state.plan.under(recipe)

    def embed_rows(rows: Array) -> Array:
        z = plan.method.embed(_weights(state), data.features[jnp.ravel(rows)])
        return z.reshape(*jnp.shape(rows), -1)

    epoch, within = jnp.divmod(state.step, plan.steps_per_epoch)
    shuffle_key, batch_key = random.split(random.key(state.seed))
    order = lax.cond(
        within == 0,
        lambda: random.permutation(random.fold_in(shuffle_key, epoch), plan.samples).astype("i4"),
        lambda: state.order,
    )
    anchors, mask = epoch_batch(order, state.step, plan.batch_size)
    batch = Batch(
        anchors=anchors,
        mask=mask,
        key=random.fold_in(batch_key, state.step),
        shard=functools.partial(devices.shard, plan.mesh),
        single_cpu=devices.is_single_cpu(plan.mesh),
        embed=embed_rows,
    )

    def objective(params: Any) -> tuple[Array, Any]:
        encoder = plan.method.restore(params, state.rest)
        loss = plan.method.loss(encoder, data, batch)
        return loss, nnx.to_pure_dict(nnx.state(encoder, nnx.Not(nnx.Param)))

    (loss, rest), gradients = jax.value_and_grad(objective, has_aux=True)(state.params)
    updates, optimizer = plan.optimizer.update(gradients, state.optimizer, state.params)
    if (cooldown := state.cooldown) is not None:
        left = (cooldown.end - state.step) / jnp.maximum(cooldown.end - cooldown.start, 1)
        updates = optax.tree.scale(jnp.minimum(left, 1), updates)
    params = optax.apply_updates(state.params, updates)
    losses = state.losses.at[epoch].add(loss)
    state = state._replace(
        step=state.step + 1,
        params=params,
        rest=rest,
        optimizer=optimizer,
        order=order,
        losses=losses,
    )
    return state, loss


def train_steps(state: State, data: Any, until: Any) -> tuple[State, Array]:
    """The state after step number `until`, and whether it is all finite."""
    plan, recipe = state.plan, state.plan.method.recipe
    state = lax.while_loop(
        lambda now: now.step < until, lambda now: train_step(recipe, now, data)[0], state
    )
    leaves = jax.tree.leaves((state.params, state.rest, state.losses))
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in leaves]).all()
    return lax.with_sharding_constraint((state, finite), devices.everywhere(plan.mesh))


def advance(state: State, data: Any, until: int) -> tuple[State, Array]:
    """`train_steps` as one call to the devices, which reuses the state's memory."""
    return jit(train_steps, donate_argnums=0)(state, data, np.int32(until))
