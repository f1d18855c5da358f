"""Work shared among the hosts of a `jax.distributed` job.

Inside `together()`, every host runs the same code on the same values, and the functions here split
the rows among them. Anywhere else, other threads included, a host works alone, so that a user may
call `locate` or `load_survey` on just one of them. JAX is imported late, as surveys do without it.
"""

import contextlib
import contextvars
import json
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from csi_jax.errors import FileError

_T = TypeVar("_T")
_PIECES = (1 << 12, 1 << 16, 1 << 20, 1 << 24)  # bytes sent at a time; each size is compiled
_count = contextvars.ContextVar("hosts", default=1)


@contextlib.contextmanager
def together() -> Iterator[None]:
    """Every host of the job must enter this."""
    import jax

    with _as_one_of(jax.process_count()):
        yield


def alone() -> contextlib.AbstractContextManager[None]:
    """Work that this host does without the others."""
    return _as_one_of(1)


def count() -> int:
    """How many hosts share the work at hand."""
    return _count.get()


def is_first() -> bool:
    """Whether this is the host that touches the work directory and writes results."""
    import jax

    return jax.process_index() == 0


def starts(total: int) -> np.ndarray:
    """Where each host's run of `total` rows begins, and where the last ends."""
    return np.arange(count() + 1) * total // count()


def share(total: int) -> slice:
    """This host's run of `total` rows."""
    if count() == 1:
        return slice(0, total)
    import jax

    number = jax.process_index()
    return slice(*starts(total)[number : number + 2].tolist())


def by_rows(work: Callable[[slice], _T], total: int) -> _T:
    """The arrays that `work` gives for a run of rows, for all `total` of them."""
    if total < count():
        with alone():
            return work(slice(0, total))
    own = share(total)
    return gather(each(lambda: work(own)))


def each(work: Callable[[], _T]) -> _T:
    """This host's own result of `work`, once all have theirs. If one fails, they all raise."""
    if count() == 1:
        return work()
    try:
        with alone():
            result = work()
    except Exception as error:
        _failures(str(error) or type(error).__name__)
        raise
    if failure := _failures(""):
        raise FileError(failure)
    return result


def on_first(work: Callable[[], object]) -> None:
    """`work` on the first host. The others wait for it, and share a failure."""
    each(lambda: work() if is_first() else None)


def number_from_first(work: Callable[[], int]) -> int:
    """The number that `work` gives on the first host."""
    return int(from_first(lambda: np.int64(work()), like=np.int64(0)))


def json_from_first(work: Callable[[], _T]) -> _T:
    """The plain data that `work` gives on the first host."""
    if count() == 1:
        return work()
    text = each(lambda: json.dumps(work()) if is_first() else "")
    return json.loads(gather(np.frombuffer(text.encode(), np.uint8)).tobytes())


def from_first(work: Callable[[], _T], like: _T) -> _T:
    """The arrays that `work` gives on the first host, which are shaped `like` these."""
    if count() == 1:
        return work()
    import jax

    own = each(lambda: work() if is_first() else like)
    rows = jax.tree.map(lambda array: np.asarray(array)[None][: int(is_first())], own)
    return jax.tree.map(lambda array: array[0], gather(rows))


def gather(tree: _T) -> _T:
    """Every host's arrays, one host's rows after another's. They may differ in length."""
    if count() == 1:
        return tree
    import jax

    arrays, structure = jax.tree.flatten(tree)
    lengths = _from_all(np.array([len(array) for array in arrays], np.int32))
    return jax.tree.unflatten(structure, map(_joined, arrays, lengths.T.astype(np.int64)))


@contextlib.contextmanager
def _as_one_of(hosts: int) -> Iterator[None]:
    token = _count.set(hosts)
    try:
        yield
    finally:
        _count.reset(token)


def _failures(own: str) -> str:
    """What the hosts that failed have to say."""
    message = f"on host {share(count()).start}: {own} " if own else ""
    text = gather(np.frombuffer(message.encode(errors="backslashreplace"), np.uint8))
    return text.tobytes().decode().strip()


def _joined(array: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """They travel as bytes, since devices have no 64-bit types, and in pieces that fit there."""
    joined = np.empty((lengths.sum(), *array.shape[1:]), array.dtype)
    sizes = lengths * math.prod(array.shape[1:]) * array.itemsize
    own, targets = _bytes(array), np.split(_bytes(joined), np.cumsum(sizes)[:-1])
    step = next((size for size in _PIECES if size >= sizes.max()), _PIECES[-1])
    for at in range(0, sizes.max(), step):
        piece = own[at : at + step]
        pieces = _from_all(np.pad(piece, (0, step - len(piece))))
        for target, received in zip(targets, pieces, strict=True):
            room = target[at : at + step]
            room[:] = received[: len(room)]
    return joined


def _bytes(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)


def _from_all(array: np.ndarray) -> Any:
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(array)
