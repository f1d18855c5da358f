"""A model as machine code for IREE's runtime, which needs only NumPy beside it."""

import functools
import math
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from csi_jax.errors import InputError, requiring
from csi_jax.model import exporting
from csi_jax.model.model import Model
from csi_jax.runtime.batching import in_32_bits, take

_ARM = re.compile(r"aarch64|arm64|(cortex-[ax]|neoverse-)\w+")
_FFT = re.compile(
    r"stablehlo\.fft (%\w+), type =\s+(I?FFT), length = \[\d+\] : \(tensor<([\dx]+)xcomplex<f32>>\)"
)


@in_32_bits()
def export(model: Model, target: str) -> bytes:
    """The function `main`, from one sample's real and imaginary parts [antennas, subcarriers].

    It gives the position [2 or 3], its residual, the radius [1], and 1 or 0 [1] for `familiar`.
    """
    options = _options(target.lower())
    with requiring("IREE's compiler", "iree", "--format=iree"):
        import iree.compiler
    locate, layout = exporting.locating(model), model.method.layout

    def main(real: Array, imaginary: Array) -> tuple[Array, ...]:
        # Under vmap both sides of each branch are computed, as IREE 3.14 miscompiles some branches.
        found = take(jax.vmap(locate)(lax.complex(real, imaginary)[None, None]), 0)
        place = found["position"][0], found["position_residual"][0]
        return *place, found["radius90"], found["familiar"].astype(jnp.int32)

    part = jax.ShapeDtypeStruct((layout.antennas, layout.subcarriers), jnp.float32)
    text = _without_fft(_stablehlo(main, part, part))
    try:
        return iree.compiler.compile_str(text, input_type="stablehlo", extra_args=options)
    except iree.compiler.CompilerToolError as error:
        cause = next((line for line in str(error).splitlines() if "error:" in line), str(error))
        raise InputError(
            f"IREE cannot compile this model ({cause[:200]}): use --format=jax"
        ) from error


def _options(target: str) -> list[str]:
    if target != "host" and not _ARM.fullmatch(target):
        raise InputError(
            f"the target is host, aarch64 or an ARM core such as cortex-a72, not {target}"
        )
    cpu = "generic" if target in ("aarch64", "arm64") else target
    return [
        "--iree-hal-target-device=local",
        "--iree-hal-local-target-device-backends=llvm-cpu",
        f"--iree-llvmcpu-target-cpu={cpu}",
        *["--iree-llvmcpu-target-triple=aarch64-linux-gnu"] * (target != "host"),
        "--iree-opt-const-eval=false",  # which fails on complex constants
    ]


def _stablehlo(function: Callable[..., Any], *given: jax.ShapeDtypeStruct) -> str:
    """A module without source locations. It holds its constants, which `lower` makes arguments."""
    from iree.compiler import ir

    exported = jax.export.export(jax.jit(function), platforms=("cpu",))(*given)
    return str(ir.Module.parse(exported.mlir_module(), ir.Context()))


def _without_fft(text: str) -> str:
    """IREE 3.14 has no complex FFT, so each becomes a call of `_dft`."""
    functions: list[str] = []

    def call(match: re.Match[str]) -> str:
        value, kind, sizes = match.groups()
        given = jax.ShapeDtypeStruct(tuple(map(int, sizes.split("x"))), jnp.complex64)
        module = _stablehlo(functools.partial(_dft, is_inverse=kind == "IFFT"), given)
        name = f"@dft{len(functions)}"
        functions.append(
            module[module.index("func.func") : module.rindex("}")].replace(
                "public @main", f"private {name}"
            )
        )
        return f"func.call {name}({value}) : (tensor<{sizes}xcomplex<f32>>)"

    text = _FFT.sub(call, text)
    return "".join([text[: text.rindex("}")], *functions, "}"])


def _dft(x: Array, is_inverse: bool) -> Array:
    """Along the last axis, of length N = P Q, by one step of Cooley and Tukey.

    X[k + P l] = Σ_q ω^(q (k + P l)) Σ_p ω^(Q p k) x[Q p + q], with ω = exp(∓2πj / N).
    """
    count, last = x.shape[-1], x.ndim - 1
    first = max(size for size in range(1, math.isqrt(count) + 1) if count % size == 0)
    p, q = np.arange(first), np.arange(count // first)

    def powers(exponent: np.ndarray) -> np.ndarray:
        return np.exp((2j if is_inverse else -2j) * np.pi * exponent / count).astype(np.complex64)

    def product(values: Array, matrix: np.ndarray) -> Array:
        return lax.dot_general(values, matrix, (((last,), (0,)), ((), ())), precision="highest")

    inner = product(x.reshape(*x.shape[:-1], len(p), len(q)), powers(len(q) * np.outer(p, p)))
    inner *= powers(np.outer(q, p)) / np.float32(count if is_inverse else 1)
    return product(inner, powers(len(p) * np.outer(q, q))).swapaxes(-1, -2).reshape(x.shape)
