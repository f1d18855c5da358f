"""Silences the reads and writes that orbax leaves running when one of them fails.

Orbax raises the first failure and closes its event loop. Each of the others then prints a traceback
of the same fault, when it ends or is collected: at any later time, up to the interpreter's exit.
"""

import contextlib
import logging
import sys
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def silenced(folder: Path) -> Iterator[None]:
    """Run orbax on `folder`. If that raises, the filters stay for the rest of the process."""
    logs, hook = [logging.getLogger("asyncio"), logging.getLogger("absl")], sys.unraisablehook
    marks = folder.as_posix(), "orbax"

    def wanted(record: logging.LogRecord) -> bool:
        if record.levelno < logging.ERROR:
            return True
        text = logging.Formatter().format(record)  # with its traceback
        return not any(mark in text for mark in marks)

    def report(event: "sys.UnraisableHookArgs") -> None:
        code = getattr(event.object, "cr_code", None)
        in_orbax = code is not None and "orbax" in code.co_filename
        if not in_orbax and str(event.exc_value) != "Event loop is closed":
            hook(event)

    for log in logs:
        log.addFilter(wanted)
    sys.unraisablehook = report
    yield
    sys.unraisablehook = hook
    for log in logs:
        log.removeFilter(wanted)
