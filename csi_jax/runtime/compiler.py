"""XLA's options for a CPU, and work-arounds for XLA. Each names the version that needs it."""

import contextlib
import functools
import gc
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jax import Array, lax

_MOST_MAPS = 0.6  # of the memory maps that a process may have


@functools.cache
def jit(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit` with `cpu_options`, for a call from the host: `jit(locate)(model, csi)`.

    It is no decorator, as JAX takes options only in the outermost call, and importing a module
    must not start a back end.
    """
    return jax.jit(function, compiler_options=cpu_options(), **options)


def call(function: Callable[..., Any], *args: Any) -> Any:
    """`jit(function)(*args)` from the host, and the function itself under a transformation."""
    return function(*args) if is_traced(args) else jit(function)(*args)


def is_traced(tree: Any) -> bool:
    """Whether these arrays are being traced, or the code that runs now is."""
    return any(isinstance(x, jax.core.Tracer) for x in (*jax.tree.leaves(tree), lax.add(0, 0)))


def cpu_options() -> dict[str, Any]:
    """Empty on an accelerator. An option that the user has set in `XLA_FLAGS` is left out."""
    options: dict[str, Any] = {"xla_backend_optimization_level": 1}  # more costs more than it saves
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False  # halves the time to compile
        # Sums in blocks of 32 take longer than one vector loop, both to compile and to run.
        options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
        # A product fused with a reduction is wrong above 32,768 rows (jax issue 39103).
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
    is_cpu, flags = jax.default_backend() == "cpu", os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if is_cpu and name not in flags}


def top_k(values: Array, k: int) -> tuple[Array, Array]:
    """`lax.top_k` behind barriers. Needed with jaxlib 0.10.2.

    Without them, slicing the result makes XLA sort every row in full on a CPU. Each output has
    its own: one barrier over both crashes the compiler on several devices.
    """
    best, at = lax.top_k(values, k)
    return lax.optimization_barrier(best), lax.optimization_barrier(at)


def materialise(tree: Any) -> Any:
    """The same arrays, held in memory. Needed with jaxlib 0.10.2.

    On a CPU, XLA would compute them again inside every loop that reads them, even across a
    barrier. It does not look through a branch.
    """
    always = lax.optimization_barrier(True)
    return lax.cond(always, lambda: tree, lambda: jax.tree.map(jax.numpy.zeros_like, tree))


def free_memory_maps() -> None:
    """Drop JAX's compiled code if the process is running out of maps. Needed with jaxlib 0.10.2.

    On a CPU, each model's kernels take a few thousand memory maps, which JAX never gives back. At
    Linux's limit, after some twenty models, the compiler crashes the process.
    """
    with contextlib.suppress(OSError):  # other systems have neither the files nor the limit
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > _MOST_MAPS * limit:
            jax.clear_caches()
            gc.collect()


def disable_cache_on_cpu_hosts() -> None:
    """Switch off the compilation cache for hosts that compute on CPUs. Needed with jaxlib 0.12.1.

    Only the first finds its programs there, and they then wait for ever for freshly compiled ones.
    """
    if jax.default_backend() == "cpu" and jax.process_count() > 1:
        jax.config.update("jax_enable_compilation_cache", False)
