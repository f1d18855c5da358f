"""JAX's persistent compilation cache for the commands, in a folder that only the user can write."""

import contextlib
import os
import stat
import warnings
from collections.abc import Iterator
from pathlib import Path

from csi_jax.runtime import files

_MOST_BYTES = 64 << 20  # the programs of some thirty trainings
_FOLDER, _LEAST_SECONDS = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"


@contextlib.contextmanager
def enabled() -> Iterator[None]:
    """Unless the user has configured JAX's cache, or several hosts would have to agree on it."""
    import jax

    before = {name: jax.config.values[name] for name in (_FOLDER, _LEAST_SECONDS)}
    is_ours = before[_FOLDER] is None and jax.config.values["jax_enable_compilation_cache"]
    folder = _private_folder() if is_ours and jax.process_count() == 1 else None
    if folder is None:
        yield
        return
    jax.config.update(_FOLDER, str(folder))
    if _LEAST_SECONDS.upper() not in os.environ:
        jax.config.update(_LEAST_SECONDS, 0.0)
    try:
        with warnings.catch_warnings():  # JAX then compiles, so a bad entry only costs time
            warnings.filterwarnings("ignore", r"Error \w+ persistent compilation cache entry")
            yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
        _remove_oldest(folder)


def _remove_oldest(folder: Path) -> None:
    """JAX's own size limit stops the cache for good once a run is killed while it writes."""
    size = 0
    with contextlib.suppress(OSError):
        for entry in sorted(folder.iterdir(), key=lambda file: -file.stat().st_mtime):
            if (size := size + entry.stat().st_size) > _MOST_BYTES and entry.name.endswith(
                "-cache"
            ):
                entry.unlink()


def _private_folder() -> Path | None:
    """None if anyone else could put code there, or could replace the folder or a parent."""
    try:
        folder = (files.cache_home() / "compiled").resolve()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        paths = (folder, *folder.parents) if os.name == "posix" else ()
        return folder if all(_is_private(path, path != folder) for path in paths) else None
    except (OSError, ValueError, RuntimeError, KeyError):  # the last two: no home, or no account
        return None


def _is_private(path: Path, is_parent: bool) -> bool:
    """In a sticky folder, such as /tmp, nobody can replace what another user owns."""
    import grp

    status = path.stat()
    if status.st_uid not in (os.getuid(), 0):
        return False
    if not status.st_mode & 0o022 or (is_parent and status.st_mode & stat.S_ISVTX):
        return True
    group = grp.getgrgid(status.st_gid)  # many systems give each user a group of their own
    return not status.st_mode & 0o002 and {group.gr_name, *group.gr_mem} == {path.owner()}
