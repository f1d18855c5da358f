import os
import stat

import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

from csi_jax.cli import code_cache
from tests import surveys

# Prints a result, and how many programs came from the cache.
COMMAND = """
import jax, numpy as np
from csi_jax.cli import code_cache

hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
with code_cache.enabled():
    print(jax.jit(lambda x: x * 2 + 1)(np.float32(3)), sum(hits))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Ours, for a user who has not set JAX's."""
    monkeypatch.setenv("CSI_JAX_CACHE", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.delenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS")
    own = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    yield tmp_path / "compiled"
    jax.config.update("jax_compilation_cache_dir", own)
    compilation_cache.reset_cache()  # which keeps to the first folder that it has used


def folder_in_use():
    with code_cache.enabled():
        return jax.config.jax_compilation_cache_dir


def run(before=""):
    return surveys.start("-B", "-c", before + COMMAND).communicate(timeout=400)


def test_a_program_is_found_again_and_a_cut_entry_only_costs_time(folder):
    """A hit must print nothing: jaxlib 0.10.1 warned of SIGILL on some Xeons (jax issue 38445)."""
    assert run() == ("7.0 0\n", "")
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    assert run() == ("7.0 1\n", "")
    (entry,) = folder.glob("*-cache")
    entry.write_bytes(entry.read_bytes()[:200])
    assert run() == ("7.0 0\n", "")


def test_a_full_disk_costs_only_the_cache(folder):
    assert run("import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (100, 100))") == ("7.0 0\n", "")


def test_the_oldest_entries_are_removed(folder, monkeypatch):
    monkeypatch.setattr(code_cache, "_MOST_BYTES", 25)
    with code_cache.enabled():
        for age, name in enumerate("abc"):
            (folder / f"{name}-cache").write_bytes(bytes(10))
            os.utime(folder / f"{name}-cache", (0, 1000 - age))
    assert sorted(file.name for file in folder.glob("*-cache")) == ["a-cache", "b-cache"]
    assert jax.config.jax_compilation_cache_dir is None


@pytest.mark.parametrize(("mode", "is_used"), [(0o755, True), (0o777, False), (0o1777, True)])
def test_a_parent_that_others_can_write_rules_it_out_unless_it_is_sticky(
    mode, is_used, folder, monkeypatch
):
    monkeypatch.setenv("CSI_JAX_CACHE", str(folder / "shared" / "mine"))
    (folder / "shared").mkdir(parents=True)
    (folder / "shared").chmod(mode)
    assert (folder_in_use() is not None) == is_used


def test_a_folder_that_cannot_be_made_or_that_others_can_write_is_not_used(folder):
    folder.touch()
    assert folder_in_use() is None
    folder.unlink()
    folder.mkdir()
    folder.chmod(0o777)
    assert folder_in_use() is None


def test_a_users_own_cache_is_left_alone(folder):
    jax.config.update("jax_compilation_cache_dir", "mine")
    assert folder_in_use() == "mine"
    assert not folder.exists()
