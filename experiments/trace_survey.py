"""Ray-trace a street survey with Sionna RT, keeping each point's strongest paths.

    pip install '.[trace]'
    python experiments/trace_survey.py --out=paths.npz --csi=FOLDER

The defaults are those of the built-in Munich survey. For your own site, give a Mitsuba scene file
with --scene, and --station and --box. On a CPU, Sionna needs LLVM 19 (Debian's libllvm19, named
in DRJIT_LIBLLVM_PATH).
"""

from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from absl import app, flags
from scipy import ndimage
from tqdm import tqdm

from csi_jax import InputError, _files
from csi_jax.cli.main import reporting
from csi_jax.data import munich

PATHS, CHUNK, FLOOR = 32, 25, 1e-13  # paths kept, receivers at a time, least total power
SKY = 300.0
KEYS = {"position": "f4", "gain": "c8", "delay": "f4", "zenith": "f4", "azimuth": "f4"}


def street_points(scene: Any, box: Sequence[float], rng: np.random.Generator) -> np.ndarray:
    """Points 1.5 m high, shuffled and jittered, along the middle of the largest open ground."""
    import mitsuba as mi
    from skimage.morphology import skeletonize

    x, y = np.meshgrid(np.arange(box[0], box[1], 1.0), np.arange(box[2], box[3], 1.0))
    start = mi.Point3f(x.ravel().astype("f"), y.ravel().astype("f"), np.full(x.size, SKY, "f"))
    drop = np.array(scene.mi_scene.ray_intersect(mi.Ray3f(start, mi.Vector3f(0, 0, -1))).t)
    ground = ndimage.binary_erosion((SKY - drop).reshape(x.shape) < 0.3, iterations=2)
    parts, count = ndimage.label(ground)
    if count == 0:
        raise InputError("there is no open ground inside --box")
    street = skeletonize(parts == np.bincount(parts[parts > 0]).argmax())
    cells = rng.permutation(np.flatnonzero(street))
    points = np.tile(np.c_[x.ravel()[cells], y.ravel()[cells], np.full(len(cells), 1.5)], (2, 1))
    points[:, :2] += rng.uniform(-1.5, 1.5, (len(points), 2))
    return points


def strongest(gain: np.ndarray, *others: np.ndarray) -> list[np.ndarray] | None:
    """One point's strongest paths, padded with zeros; None if the point is out of reach."""
    top = np.argsort(-abs(gain))[:PATHS]
    top = top[abs(gain[top]) > 0]
    if (abs(gain[top]) ** 2).sum() <= FLOOR:
        return None
    return [np.pad(values[top], (0, PATHS - len(top))) for values in (gain, *others)]


def trace(scene: Any, station: list[float], points: np.ndarray, hz: float) -> Iterator[list[Any]]:
    """For each point that is in reach: its position, gains, delays, zeniths and azimuths."""
    import sionna.rt as rt

    scene.frequency = hz
    antenna = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    scene.tx_array = scene.rx_array = antenna
    scene.add(rt.Transmitter("station", position=station))
    for number in range(CHUNK):
        scene.add(rt.Receiver(f"u{number}", position=[0, 0, 0]))
    solver = rt.PathSolver()
    for first in range(0, len(points) - CHUNK + 1, CHUNK):
        chunk = points[first : first + CHUNK]
        for number, point in enumerate(chunk):
            scene.receivers[f"u{number}"].position = point.tolist()
        paths = solver(
            scene, max_depth=4, samples_per_src=200_000, refraction=False, diffraction=True, seed=1
        )
        found = (*paths.a, paths.tau, paths.theta_t, paths.phi_t)
        real, imag, delay, zenith, azimuth = (np.array(part).reshape(CHUNK, -1) for part in found)
        gain = np.where(delay > 0, real + 1j * imag, 0) * np.exp(
            -2j * np.pi * hz * delay.astype("d")
        )
        for point, *values in zip(chunk, gain, delay, zenith, azimuth, strict=True):
            if (kept := strongest(*values)) is not None:
                yield [point, *kept]


def run(values: flags.FlagValues) -> None:
    out = _files.local(values.out)
    for path in filter(None, (out, values.csi)):
        if Path(path).exists():
            raise InputError(f"{path} exists: choose another name")
    try:
        import sionna.rt as rt
    except ImportError as error:
        raise InputError(f"tracing needs Sionna RT ({error}): pip install '.[trace]'") from error
    scene = rt.load_scene(getattr(rt.scene, values.scene, values.scene))
    station, box = list(map(float, values.station)), list(map(float, values.box))
    points = street_points(scene, box, np.random.default_rng(values.seed))
    traced = islice(trace(scene, station, points, values.frequency), values.count)
    rows = list(tqdm(traced, total=values.count, unit="point"))
    if not rows:
        raise InputError("no point is in reach of --station")
    columns = zip(KEYS.items(), zip(*rows, strict=True), strict=True)
    arrays: dict[str, Any] = {key: np.array(column, dtype) for (key, dtype), column in columns}
    with _files.whole(out) as draft, draft.open("wb") as file:
        np.savez_compressed(file, station=np.array(station, "f4"), **arrays)
    if values.csi:
        with _files.whole(_files.local(values.csi)) as draft:
            munich.write(draft, out)
    print(f"Wrote the paths of {len(rows)} points to {out}.")


def main(_: list[str]) -> None:
    with reporting():
        run(flags.FLAGS)


if __name__ == "__main__":
    flags.DEFINE_string("out", None, "The .npz file for the paths.", required=True)
    flags.DEFINE_string("csi", None, "Also write CSI to this folder, for --data.")
    flags.DEFINE_string("scene", "munich", "One of Sionna's scenes, or a Mitsuba XML file.")
    flags.DEFINE_list("station", "-380,-110,60", "The base station's x,y,z. It faces +x.")
    flags.DEFINE_list("box", "-330,270,-360,140", "The surveyed area, as x0,x1,y0,y1.")
    flags.DEFINE_integer("count", 4979, "Points to keep.", lower_bound=1)
    flags.DEFINE_float("frequency", 1.27e9, "The carrier, in Hz.")
    flags.DEFINE_integer("seed", 7, "Seeds the choice of points.")
    app.run(main)
