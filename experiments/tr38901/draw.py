"""Draw the paths of one spatially consistent drop of TR 38.901 (v16.1), with Sionna.

    pip install '.[tr38901]'
    python -m experiments.tr38901.draw --site=factory --out=data/factory_paths.npz

It takes some minutes and 4 GB. Sionna itself factors ten N × N matrices for each station, which is
too slow for 20,000 points. Here its Gaussian fields are drawn once for all points, and it is given
them a few points at a time. Every formula of the channel stays Sionna's; `--check` compares with
the unchanged Sionna on the same white noise. The points, the line of sight and the time of arrival
(section 7.6.9, which Sionna lacks) are drawn here.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from absl import app, flags
from scipy import special
from scipy.spatial.distance import cdist

from csi_jax.cli.console import as_main
from csi_jax.errors import InputError, requiring
from csi_jax.runtime import files, outputs, progress
from experiments.tr38901 import fields, sites
from experiments.tr38901.sites import SITES

SEED, _LIGHT = 38843, 299_792_458.0
_POINTS_AT_ONCE, _CHECKED_POINTS = 100, 500
White = Callable[[int, tuple[int, ...]], np.ndarray]  # for Sionna's draw of this number and shape


def channel_model(name: str) -> Any:
    """Sionna's, for the uplink from one vertical antenna."""
    with requiring("Sionna", "tr38901", "a drop of TR 38.901"):
        from sionna.phy.channel import tr38901

    def array(rows: int, columns: int, pattern: str) -> Any:
        return tr38901.PanelArray(
            num_rows_per_panel=rows,
            num_cols_per_panel=columns,
            polarization="single",
            polarization_type="V",
            antenna_pattern=pattern,
            carrier_frequency=sites.CARRIER_HZ,
        )

    common = {
        "carrier_frequency": sites.CARRIER_HZ,
        "ut_array": array(1, 1, "omni"),
        "direction": "uplink",
        "enable_spatial_consistency": True,
        "spec_version": "16.1",
    }
    if name == "campus":
        return tr38901.UMa(o2i_model="low", bs_array=array(4, 8, "38.901"), **common)
    return tr38901.InF(
        bs_array=array(1, 1, "omni"),
        factory_scenario="DH",
        hall_dimensions=(*SITES[name].corners[1], 10),
        clutter_density=sites.CLUTTER_DENSITY,
        clutter_height=sites.CLUTTER_HEIGHT,
        clutter_size=sites.CLUTTER_SIZE,
        **common,
    )


def paths(
    model: Any, name: str, station: int, position: np.ndarray, los: np.ndarray, normal: White
) -> tuple[np.ndarray, np.ndarray]:
    """Gains [n, antennas, paths] and delays [n, paths], with `normal` as Sionna's Gaussians."""
    import torch
    from sionna.phy.channel.tr38901 import lsp, rays

    count, numbers = len(position), itertools.count()

    def draw(shape: Any, **_: Any) -> Any:
        return torch.tensor(normal(next(numbers), (count, *shape[3:]))).reshape(shape)

    with mock.patch.object(lsp, "normal", draw), mock.patch.object(rays, "normal", draw):
        model.reset_topology()
        model.set_topology(
            torch.tensor(np.c_[position, np.full(count, sites.DEVICE_HEIGHT)][None]).float(),
            torch.tensor([[SITES[name].stations[station]]]).float(),
            torch.zeros(1, count, 3),
            torch.zeros(1, 1, 3),
            torch.zeros(1, count, 3),
            torch.full((1, count), name == "factory"),
            los=torch.tensor(los)[None, None],
        )
        gain, delay = model(1, 1.0)
    return gain[0, 0, :, :, 0, :, 0].permute(1, 0, 2).numpy(), delay[0, 0].numpy()


class Drop:
    """Some points of a site, with the factors of their fields."""

    def __init__(self, name: str, position: np.ndarray, white: White) -> None:
        self._name, self._position, self._white = name, position, white
        distances = set(SITES[name].parameter_distances)
        self._factors = {distance: fields.cholesky(position, distance) for distance in distances}

    def link(self, station: int, los: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`paths` from one station to all the points."""
        model, found = channel_model(self._name), []
        drawn: dict[int, np.ndarray] = {}
        with _uncorrelated():
            for start in range(0, len(los), _POINTS_AT_ONCE):
                rows = slice(start, start + _POINTS_AT_ONCE)

                def normal(number: int, shape: tuple[int, ...], rows: slice = rows) -> np.ndarray:
                    if number not in drawn:
                        drawn[number] = self._field(number, shape[1:], los)
                    return drawn[number][rows]

                given = self._position[rows], los[rows]
                found.append(paths(model, self._name, station, *given, normal))
        gains, delays = zip(*found, strict=True)
        return np.concatenate(gains), np.concatenate(delays)

    def _field(self, number: int, shape: tuple[int, ...], los: np.ndarray) -> np.ndarray:
        """One of Sionna's draws, which its shape identifies. Line of sight has its own field."""
        site, values = SITES[self._name], self._white(number, (len(los), *shape))
        parts = [(values, site.ray_distance)]
        if shape == (len(site.parameter_distances),):
            parts = list(zip(values.T, site.parameter_distances, strict=True))
        elif len(shape) == 3:  # phases; between vertical antennas only the first counts
            parts = [(values[..., 0], site.ray_distance)]
        elif len(shape) == 2 and self._name == "factory":  # coupling and XPR, of no effect there
            parts = []
        for part, distance in parts:
            part[:] = fields.correlated(self._factors[distance], np.ascontiguousarray(part))
            if los.any():
                factor = fields.cholesky(self._position[los], distance)
                part[los] = fields.correlated(factor, self._white(-1, part[los].shape))
        return values


@contextlib.contextmanager
def _uncorrelated() -> Iterator[None]:
    """Sionna then takes the Gaussians as they come."""
    import torch
    from sionna.phy.channel.tr38901 import lsp, rays, system_level_scenario

    def identity(matrix: Any, **_: Any) -> Any:
        return torch.eye(matrix.shape[-1]).expand_as(matrix).clone()

    torch.set_flush_denormal(True)  # the factors are full of them, which is slow
    with contextlib.ExitStack() as stack:
        for module in (lsp, rays, system_level_scenario):
            patch = mock.patch.object(module, "spatial_consistency_matrix_sqrt", identity)
            stack.enter_context(patch)
        stack.callback(torch.set_flush_denormal, False)
        yield


def arrivals(name: str, position: np.ndarray, white: White) -> tuple[np.ndarray, np.ndarray]:
    """Line of sight, and the first path's delay in seconds, [n, stations].

    The factory's follow tables 7.4.2-1, 7.6.3.1-2 and 7.6.9-1.
    """
    stations = np.array(SITES[name].stations, float)
    delay = cdist(np.c_[position, np.full(len(position), sites.DEVICE_HEIGHT)], stations) / _LIGHT
    if name != "factory":
        return np.zeros(delay.shape, bool), delay

    def field(distance: float) -> np.ndarray:
        return fields.correlated(fields.cholesky(position, distance), white(0, delay.shape))

    below = (sites.CLUTTER_HEIGHT - sites.DEVICE_HEIGHT) / (stations[:, 2] - sites.DEVICE_HEIGHT)
    rate = np.log(1 - sites.CLUTTER_DENSITY) / sites.CLUTTER_SIZE * below
    los = special.ndtr(field(sites.CLUTTER_SIZE / 2)) < np.exp(
        rate * cdist(position, stations[:, :2])
    )
    excess = np.minimum(10 ** (-7.5 + 0.4 * field(11)), 2 * SITES[name].corners[1][0] / _LIGHT)
    return los, delay + ~los * excess


def write(name: str, file: Path, seed: int = SEED) -> None:
    """The file that `surveys.Paths` reads."""
    site, rng, _ = SITES[name], np.random.default_rng(seed), channel_model(name)
    walks = [sites.walk(site, rng) for _ in range(sites.WALKS)]
    position = np.concatenate([rng.uniform(*site.corners, (site.points, 2)), *walks])

    def white(_: int, shape: tuple[int, ...]) -> np.ndarray:
        return rng.standard_normal(shape, np.float32)

    with _uncorrelated(), progress.showing("drawing", len(site.stations), "station") as advance_by:
        los, first = arrivals(name, position, white)
        drop, links = Drop(name, position, white), []
        for station in range(len(site.stations)):
            links.append(drop.link(station, los[:, station]))
            advance_by(1)
    gain, delay = (np.stack(part, axis=1) for part in zip(*links, strict=True))
    delay = np.where(gain.any(axis=2), delay + first[..., None], 0).astype(np.float32)
    with outputs.replacing(file, "drawn paths") as draft, draft.open("wb") as stream:
        np.savez(stream, site=name, position=position, gain=gain, delay=delay)


def check(name: str) -> str:
    """How far `Drop` is from the unchanged Sionna, on a few points without line of sight."""
    position = np.random.default_rng(0).uniform(*SITES[name].corners, (_CHECKED_POINTS, 2))
    los = np.zeros(len(position), bool)

    def white(number: int, shape: tuple[int, ...]) -> np.ndarray:
        return np.random.default_rng(number).standard_normal(shape, np.float32)

    gain, delay = paths(channel_model(name), name, 0, position, los, white)
    our_gain, our_delay = Drop(name, position, white).link(0, los)
    error = np.linalg.norm(our_gain - gain, axis=(1, 2)) / np.linalg.norm(gain, axis=(1, 2))
    return (
        f"Gains differ by {np.median(error):.1g} in the median, and delays by up to"
        f" {1e9 * abs(our_delay - delay).max():.1g} ns."
    )


def define(values: flags.FlagValues) -> None:
    flags.DEFINE_enum("site", None, list(SITES), "The set-up.", flag_values=values, required=True)
    flags.DEFINE_string("out", None, "The new .npz file of paths.", flag_values=values)
    flags.DEFINE_integer("seed", SEED, "Of the drop.", lower_bound=0, flag_values=values)
    flags.DEFINE_bool("check", False, "Only compare with the unchanged Sionna.", flag_values=values)


def run(values: flags.FlagValues) -> None:
    if values.check:
        print(check(values.site))
    elif values.out is None or files.local_path(values.out).exists():
        raise InputError("give a new file as --out")
    else:
        with outputs.claimed(out := files.local_path(values.out)):
            write(values.site, out, values.seed)


if __name__ == "__main__":
    define(flags.FLAGS)
    app.run(as_main(run))
