"""How a command or an experiment's script talks to the terminal."""

import contextlib
import logging
import os
import sys
from collections.abc import Callable, Iterator

from absl import flags

from csi_jax.errors import InputError, TrainingStopped

_CLOSED_PIPE, _INTERRUPTED = 141, 130  # the statuses that a shell gives for SIGPIPE and SIGINT


@contextlib.contextmanager
def reporting() -> Iterator[None]:
    """Show our log on standard error, and turn a user's mistake into a line and an exit status."""
    with _showing_log():
        try:
            yield
            sys.stdout.flush()
        except BrokenPipeError:  # the reader, such as `head`, has all it wants
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # for the flush at exit
            raise SystemExit(_CLOSED_PIPE) from None
        except (InputError, TrainingStopped, OSError, MemoryError) as error:
            print(f"csi-jax: {str(error) or 'out of memory'}", file=sys.stderr)
            raise SystemExit(1) from None
        except KeyboardInterrupt:
            raise SystemExit(_INTERRUPTED) from None


def as_main(run: Callable[[flags.FlagValues], None]) -> Callable[[list[str]], None]:
    """For an experiment's `app.run`: it runs on absl's own flags, while `reporting`."""

    def main(_: list[str]) -> None:
        with reporting():
            run(flags.FLAGS)

    return main


@contextlib.contextmanager
def _showing_log() -> Iterator[None]:
    log, handler = logging.getLogger("csi_jax"), logging.StreamHandler()
    handler.setFormatter(_Plain())
    level, propagate = log.level, log.propagate
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    if (root_level := logging.root.level) == logging.INFO:  # as `app.run` sets for every library
        logging.root.setLevel(logging.WARNING)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate
        logging.root.setLevel(root_level)


class _Plain(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        return prefix + record.getMessage()
