"""Keeping a function's trace from one command to the next, as a `jax.export` file.

JAX's own cache spares the compiling, but finds a program only by tracing and lowering it again,
which is a third of a short `predict`.
"""

import contextlib
import contextvars
import functools
import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Generic, TypeVar

import jax

from csi_jax import _compiling, _files, _varying
from csi_jax.errors import FileError

_R = TypeVar("_R")
_folder: contextvars.ContextVar[Path | None] = contextvars.ContextVar("folder", default=None)


@contextlib.contextmanager
def kept_in(folder: Path) -> Iterator[None]:
    """The files are code: the caller answers for their being whole, and the user's own."""
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


class Kept(Generic[_R]):
    """A function whose traces are kept inside `kept_in`, on a single CPU device.

    Its first `static` arguments must show all that they hold in their `repr`. `results` are the
    named tuples that it returns.
    """

    def __init__(
        self, function: _compiling.Jitted[_R], static: int, results: tuple[type, ...]
    ) -> None:
        self._function, self._static = function, static
        self._programs: dict[Path, _compiling.Jitted[_R]] = {}
        for kind in results:
            jax.export.register_namedtuple_serialization(
                kind, serialized_name=f"{kind.__module__}.{kind.__name__}"
            )

    def __call__(self, *args: Any) -> _R:
        file = self._file(args)
        if file is None:
            return self._function(*args)
        if file not in self._programs:
            self._programs[file] = _compiling.jit()(self._exported(file, args).call)
        _, numbers = _varying.split(args[: self._static])
        return self._programs[file](numbers, *jax.tree.leaves(args[self._static :]))

    def check(self, *args: Any) -> None:
        """Raise whatever tracing would, for these arguments or their shapes."""
        file = self._file(args)
        if file is None or not file.exists():
            self._function.eval_shape(*args)

    def _exported(self, file: Path, args: tuple[Any, ...]) -> jax.export.Exported:
        with contextlib.suppress(OSError):
            return jax.export.deserialize(bytearray(file.read_bytes()))
        blank, numbers = _varying.split(args[: self._static])
        arrays, structure = jax.tree.flatten(args[self._static :])

        def flat(numbers: jax.Array, *arrays: Any) -> _R:
            static = _varying.joined(blank, numbers)
            return self._function(*static, *jax.tree.unflatten(structure, arrays))

        exported = jax.export.export(jax.jit(flat))(numbers, *arrays)
        with contextlib.suppress(FileError), _files.whole(file) as draft:
            draft.write_bytes(exported.serialize())
        return exported

    def _file(self, args: tuple[Any, ...]) -> Path | None:
        """Named after all that a trace depends on."""
        folder = _folder.get()
        if folder is None or not _compiling.has_one_cpu():
            return None
        arrays, structure = jax.tree.flatten(args[self._static :])
        shapes = [(array.shape, array.dtype) for array in arrays]
        name, (blank, _) = self._function.__name__, _varying.split(args[: self._static])
        facts = name, blank, structure, shapes, jax.config.values, _code()
        return folder / f"{name}-{hashlib.sha256(repr(facts).encode()).hexdigest()}-cache"


@functools.cache
def _code() -> tuple[str, dict[str, str]]:
    """Ours by its text, as a checkout changes under one version; and the libraries' versions."""
    digest = hashlib.sha256()
    for file in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest(), _files.versions()
