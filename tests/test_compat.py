import asyncio
import contextlib
import gc
import logging
import sys

import pytest
from absl import logging as absl_logging

from csi_jax import _compat as leftovers
from csi_jax.cli.main import reporting

LOGS = [logging.getLogger("asyncio"), absl_logging.get_absl_logger()]


@pytest.fixture(autouse=True)
def unraisable(monkeypatch):
    """What reaches the process's own hook. Filters that a test leaves are taken off again."""
    gc.collect()  # earlier tests' leftovers go now, under their own filters
    seen = []
    monkeypatch.setattr(sys, "unraisablehook", lambda event: seen.append(str(event.exc_value)))
    for log in LOGS:
        monkeypatch.setattr(log, "filters", [])
    return seen


def fail_in(folder):
    with pytest.raises(OSError, match="full"), leftovers.silenced(folder):
        raise OSError("full")


def defined_in(filename, source):
    names = {}
    exec(compile(source, filename, "exec"), names)
    return names["work"]


def drop_future(text, filename="app.py"):
    with contextlib.closing(asyncio.new_event_loop()) as loop:
        try:
            defined_in(filename, "def work(text): raise OSError(text)")(text)
        except OSError as error:
            future = loop.create_future()
            future.set_exception(error)
    future.__del__()  # as the collector does, which the traceback's cycle would leave till later
    future.exception()


def drop_coroutine(error, filename="app.py"):
    source = "async def work(pause, error):\n try: await pause(0)\n finally: raise error"
    defined_in(filename, source)(asyncio.sleep, error).send(None)


def test_only_leftovers_are_silent_after_a_failure(tmp_path, caplog, unraisable):
    fail_in(tmp_path)
    drop_future(f"cannot write {tmp_path.as_posix()}/3")
    drop_future("File too large", "orbax/path.py")
    drop_future("the user's future")
    drop_coroutine(Exception("cannot read"), "orbax/serialization.py")
    drop_coroutine(RuntimeError("Event loop is closed"))
    drop_coroutine(Exception("the user's coroutine"))
    assert [str(record.exc_info[1]) for record in caplog.records] == ["the user's future"]
    assert unraisable == ["the user's coroutine"]


def test_a_thread_that_fails_late_is_silent(tmp_path, caplog):
    fail_in(tmp_path)
    absl_logging.error("a thread cannot write %s", tmp_path.as_posix())
    absl_logging.warning("a warning about %s", tmp_path.as_posix())
    absl_logging.error("the user's error")
    assert caplog.messages == [f"a warning about {tmp_path.as_posix()}", "the user's error"]


def test_a_command_that_has_failed_does_not_warn_of_unstarted_writes(recwarn):
    with pytest.raises(SystemExit), reporting():
        raise OSError("full")
    asyncio.sleep(0)  # dropped without being awaited
    assert not recwarn.list


def test_a_success_leaves_no_filter(tmp_path):
    hook = sys.unraisablehook
    with leftovers.silenced(tmp_path):
        assert sys.unraisablehook is not hook
    assert sys.unraisablehook is hook
    assert not any(log.filters for log in LOGS)
