"""Follow every sender as its packets arrive, and write a JSON object for each."""

import contextlib
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from absl import flags

import csi_jax
from csi_jax.cli import common, options
from csi_jax.errors import InputError, requiring
from csi_jax.runtime import files

if TYPE_CHECKING:
    from csi_jax.streaming.session import LiveBatch, Session

_log = logging.getLogger(__name__)


def define(values: options.Flags) -> None:
    common.define_model(values)
    text = (
        "- for standard input; a file that grows; a serial port, or serial:PORT?baud=N;"
        " udp://HOST:PORT; or a survey to replay, as replay:PATH if it is a capture. Several, with"
        " commas, are the model's stations: in order, or each as NAME=SOURCE."
    )
    flags.DEFINE_list("source", "-", text, flag_values=values)
    text = "The most lines a second for each device. All packets are tracked."
    flags.DEFINE_float("rate", None, text, flag_values=values)
    text = "A folder for the raw bytes, in files that --data reads."
    flags.DEFINE_string("record", None, text, flag_values=values)
    define_http(values, None)
    common.define_floor_plan(values)
    text = "The addresses to follow, with commas; A+B or any are one device."
    flags.DEFINE_string("sender", None, text, flag_values=values)
    text = "The Wi-Fi channel of the packets to take, in place of the model's."
    flags.DEFINE_string("wifi_channel", None, text, flag_values=values)
    text = "The usual speed in the positions' unit a second; found unless given."
    flags.DEFINE_float("speed", None, text, flag_values=values)


def define_http(values: options.Flags, default: str | None) -> None:
    """Where the map is served."""
    text = "Serve the live map on [HOST:]PORT; only to this machine, unless HOST is given."
    flags.DEFINE_string("http", default, text, flag_values=values)


def run(values: options.Flags, command: str) -> None:
    from csi_jax.formats.flags import as_channels
    from csi_jax.positioner.positioner import locator_of
    from csi_jax.streaming.fixes import Thinning, as_json
    from csi_jax.streaming.session import Session

    thinning, is_open = Thinning(values.rate), True
    model = common.open_model(values, to_locate=True)
    with showing(model, values) as show:
        session = Session(
            locator_of(model),
            values.source,
            sender=values.sender,
            channels=as_channels(values.wifi_channel),
            speed=values.speed,
            record=None if values.record is None else files.local_path(values.record),
        )
        for batch in until_stopped(session):
            show(batch)
            fixes = thinning.fixes(batch) if is_open else []
            try:
                sys.stdout.write(
                    "".join(f"{as_json(f, model.recipe.dimensions == 3)}\n" for f in fixes)
                )
                sys.stdout.flush()
            except BrokenPipeError:
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
                is_open, goes_on = False, values.http or values.record
                _log.info(
                    "The output is closed; %s.", "going on without it" if goes_on else "ending"
                )
                if not goes_on:
                    session.stop()


@contextlib.contextmanager
def showing(
    model: "csi_jax.Positioner", values: options.Flags, credit: str = ""
) -> Iterator[Callable[["LiveBatch"], None]]:
    """Serve the map, if the flags ask for it. Gives what shows a batch on it."""
    from csi_jax.positioner.positioner import locator_of

    fitted = locator_of(model).model
    plan = (
        common.floor_plan(values, fitted.surveyed, fitted.crs) if "floor_plan" in values else None
    )
    if values.http is None:
        if plan is not None:
            raise InputError("--floor_plan is for the map: give --http=8000 too")
        yield lambda batch: None
        return
    with requiring("aiohttp", "live", "the map"):
        from csi_jax.streaming.map_server import LiveMap
    live_map = LiveMap(fitted, plan, credit)
    with live_map.serving(values.http) as url:
        _log.info("Map: %s", url)
        yield live_map.show


def until_stopped(session: "Session") -> Iterator["LiveBatch"]:
    """A first Ctrl-C or SIGTERM ends it in good order."""
    is_main = threading.current_thread() is threading.main_thread()
    before = {
        number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if is_main
    }

    def restore() -> None:
        for number, handler in before.items():
            signal.signal(number, handler)

    def stop(*_: object) -> None:
        session.stop()
        restore()

    for number in before:
        signal.signal(number, stop)
    try:
        yield from session.batches()
    finally:
        restore()
