"""The live map: a page, and the devices' latest positions as server-sent events. It only reads."""

import asyncio
import contextlib
import importlib.resources
import io
import ipaddress
import json
import math
import re
import socket
import threading
import time
import urllib.parse
from collections.abc import Awaitable, Callable, Iterator
from typing import Any

import numpy as np
from aiohttp import web
from PIL import Image

from csi_jax.errors import InputError
from csi_jax.model.model import Model
from csi_jax.streaming.session import LiveBatch
from csi_jax.survey import splits
from csi_jax.tracking.fleet import IDLE_SECONDS, MOST_DEVICES

_FILES = {
    "/": ("map.html", "text/html"),
    "/map.js": ("map.js", "text/javascript"),
    "/map.css": ("map.css", "text/css"),
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'self'",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_FRAME_SECONDS, _MOST_POINTS, _MOST_VIEWERS = 0.1, 3000, 64
_Plan = tuple[np.ndarray, np.ndarray]  # pixels, and three corners, as `FloorPlan` has them


class LiveMap:
    """Positions are sent from the model's origin, in metres."""

    def __init__(self, fitted: Model, plan: _Plan | None, credit: str = "") -> None:
        self._origin = fitted.origin[:2]
        points = np.unique(fitted.index.positions[:, :2], axis=0)
        self._site = {
            "points": points[splits.thinned(np.arange(len(points)), _MOST_POINTS)].tolist(),
            "origin": self._origin.tolist(),
            "unit": "" if fitted.chart else "m",
            "plan": None if plan is None else (plan[1] - self._origin).tolist(),
            "credit": credit,
        }
        self._picture = io.BytesIO()
        if plan is not None:
            Image.fromarray(plan[0]).save(self._picture, "PNG")
        self._devices: dict[str, tuple[float, float, float, bool, float]] = {}
        self._lock, self._viewers, self._host = threading.Lock(), 0, ""

    def show(self, batch: LiveBatch) -> None:
        """From the thread that locates."""
        found, now = batch.estimate, time.monotonic()
        assert found.familiar is not None
        last = {
            name: row
            for row, name in enumerate(batch.device)
            if np.isfinite(found.position[row, 0])
        }
        with self._lock:
            for name, row in last.items():
                x, y = (found.position[row, :2] - self._origin).tolist()
                self._devices.pop(name, None)
                self._devices[name] = (
                    x,
                    y,
                    float(found.radius90[row]),
                    bool(found.familiar[row]),
                    now,
                )
            for name in list(self._devices)[:-MOST_DEVICES]:
                del self._devices[name]

    @contextlib.contextmanager
    def serving(self, address: str) -> Iterator[str]:
        """On [HOST:]PORT, from a thread of its own. Gives the URL."""
        self._host, port = _parsed(address)
        app = web.Application(middlewares=[self._guard])
        app.on_response_prepare.append(_add_headers)
        app.add_routes([web.get(path, _file) for path in _FILES])
        app.add_routes(
            [web.get("/plan.png", self._plan), web.get("/events", self._events, allow_head=False)]
        )
        loop, runner = (
            asyncio.new_event_loop(),
            web.AppRunner(app, access_log=None, shutdown_timeout=0.1),
        )
        thread = threading.Thread(target=loop.run_forever, daemon=True)
        thread.start()
        try:
            try:
                asyncio.run_coroutine_threadsafe(_start(runner, self._host, port), loop).result()
            except OSError as error:
                raise InputError(
                    f"cannot serve the map on --http={address}: {error.strerror}"
                ) from error
            host = f"[{self._host}]" if ":" in self._host else self._host
            yield f"http://{host}:{runner.addresses[0][1]}/"
        finally:
            asyncio.run_coroutine_threadsafe(runner.cleanup(), loop).result()
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
            loop.close()

    @web.middleware
    async def _guard(
        self, request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        """A page from elsewhere could otherwise read the map, under a name that it points here."""
        own = request.transport.get_extra_info("sockname")[0] if request.transport else ""
        names = {"localhost", "127.0.0.1", "::1", self._host.lower(), own}
        if own and not ipaddress.ip_address(own.partition("%")[0]).is_loopback:
            names |= {socket.gethostname().lower() + suffix for suffix in ("", ".local")}
        host = re.fullmatch(
            r"\[([^\]]+)\](?::\d+)?|([^:]+)(?::\d+)?", request.headers.get("Host", "")
        )
        if host is None or (host[1] or host[2]).lower() not in names:
            raise web.HTTPForbidden(text="Open the map by this machine's own address.")
        return await handler(request)

    async def _plan(self, request: web.Request) -> web.Response:
        if self._site["plan"] is None:
            raise web.HTTPNotFound
        return web.Response(body=self._picture.getvalue(), content_type="image/png")

    async def _events(self, request: web.Request) -> web.StreamResponse:
        """The site, and then all devices ten times a second. A slow viewer misses some."""
        if self._viewers >= _MOST_VIEWERS:
            raise web.HTTPServiceUnavailable(text="The map has too many viewers.")
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        self._viewers += 1
        try:
            await response.prepare(request)
            await response.write(_event("site", self._site))
            while True:
                await response.write(_event("devices", self._latest()))
                await asyncio.sleep(_FRAME_SECONDS)
        except ConnectionError:
            return response
        finally:
            self._viewers -= 1

    def _latest(self) -> list[dict[str, Any]]:
        with self._lock:
            now, devices = time.monotonic(), list(self._devices.items())
        return [
            {
                "name": name,
                "x": x,
                "y": y,
                "radius": None if math.isnan(radius) else radius,
                "familiar": familiar,
                "age": now - seen,
            }
            for name, (x, y, radius, familiar, seen) in devices
            if now - seen < IDLE_SECONDS
        ]


async def _start(runner: web.AppRunner, host: str, port: int) -> None:
    await runner.setup()
    await web.TCPSite(runner, host, port).start()


async def _file(request: web.Request) -> web.Response:
    name, kind = _FILES[request.path]
    body = importlib.resources.files("csi_jax.streaming").joinpath(name).read_bytes()
    return web.Response(body=body, content_type=kind, charset="utf-8")


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


def _event(name: str, content: object) -> bytes:
    return f"event: {name}\ndata: {json.dumps(content)}\n\n".encode()


def _parsed(address: str) -> tuple[str, int]:
    with contextlib.suppress(ValueError):
        url = urllib.parse.urlsplit(f"//{address}" if ":" in address else f"//:{address}")
        if url.port is not None and not url.path:
            return url.hostname or "127.0.0.1", url.port
    raise InputError(f"--http={address} must be PORT or HOST:PORT, such as 8000")
