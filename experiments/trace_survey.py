"""Ray-trace a street survey with Sionna RT, keeping each point's strongest paths.

    pip install '.[trace]'
    python experiments/trace_survey.py --out=paths.npz --csi=FOLDER

The defaults are those of the built-in Munich survey. For your own site, give a Mitsuba scene file
with --scene, and --station and --box; its ground must be at height 0. The positions that --csi
writes are counted from the station. On a CPU, Sionna needs LLVM 19 (Debian's libllvm19; name it in
DRJIT_LIBLLVM_PATH if it is not found).
"""

import contextlib
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from absl import app, flags
from scipy import ndimage
from tqdm import tqdm

from csi_jax import InputError
from csi_jax.cli.console import as_main
from csi_jax.formats.datasets import munich
from csi_jax.runtime import files, outputs

PATHS, CHUNK, FLOOR = 32, 25, 1e-13  # paths kept, receivers at a time, least total power
SKY = 300.0
KEYS = {"position": "f4", "gain": "c8", "delay": "f4", "zenith": "f4", "azimuth": "f4"}


def define(values: flags.FlagValues) -> None:
    into: dict[str, Any] = {"flag_values": values}
    flags.DEFINE_string("out", None, "The .npz file for the paths.", required=True, **into)
    flags.DEFINE_string("csi", None, "Also write CSI to this folder, for --data.", **into)
    flags.DEFINE_string("scene", "munich", "One of Sionna's scenes, or a Mitsuba XML file.", **into)
    flags.DEFINE_list("station", "-380,-110,60", "The base station's x,y,z. It faces +x.", **into)
    flags.DEFINE_list("box", "-330,270,-360,140", "The surveyed area, as x0,x1,y0,y1.", **into)
    flags.DEFINE_integer("count", 4979, "Points to keep.", lower_bound=1, **into)
    flags.DEFINE_float("frequency", 1.27e9, "The carrier, in Hz.", **into)
    flags.DEFINE_integer("seed", 7, "Seeds the choice of points.", **into)


def open_ground(height: np.ndarray) -> np.ndarray:
    """The largest patch of a height map that is clear of walls. Beyond the scene it is -inf."""
    ground = ndimage.binary_erosion(np.isfinite(height) & (height < 0.3), iterations=2)
    parts, count = ndimage.label(ground)
    if count == 0:
        raise InputError("there is no open ground at height 0 inside --box")
    return parts == np.bincount(parts[parts > 0]).argmax()


def street_points(scene: Any, box: Sequence[float], rng: np.random.Generator) -> np.ndarray:
    """Points 1.5 m high, shuffled and jittered, along the middle of the largest open ground."""
    import mitsuba as mi
    from skimage.morphology import skeletonize

    x, y = np.meshgrid(np.arange(box[0], box[1], 1.0), np.arange(box[2], box[3], 1.0))
    start = mi.Point3f(x.ravel().astype("f"), y.ravel().astype("f"), np.full(x.size, SKY, "f"))
    drop = np.array(scene.mi_scene.ray_intersect(mi.Ray3f(start, mi.Vector3f(0, 0, -1))).t)
    street = skeletonize(open_ground((SKY - drop).reshape(x.shape)))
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
    for first in range(0, len(points), CHUNK):
        chunk = points[first : first + CHUNK]  # in a short one, the spare receivers stay put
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
        for point, *values in zip(chunk, gain, delay, zenith, azimuth, strict=False):
            if (kept := strongest(*values)) is not None:
                yield [point, *kept]


def numbers(name: str, words: list[str], form: str) -> list[float]:
    """A flag's list, checked against a form such as "x,y,z"."""
    try:
        found = list(map(float, words))
    except ValueError:
        found = []
    if len(found) != len(form.split(",")) or not np.isfinite(found).all():
        raise InputError(f"--{name} takes the numbers {form}, not {','.join(words)}")
    return found


def open_scene(name: str) -> Any:
    """One of Sionna's scenes by its name, or a Mitsuba file."""
    try:
        import sionna.rt as rt
    except ImportError as error:
        raise InputError(f"tracing needs Sionna RT ({error}): pip install '.[trace]'") from error
    file = Path(str(getattr(rt.scene, name, name)))
    if not file.is_file():
        raise InputError(f"--scene={name} is neither a file nor one of Sionna's scenes")
    try:
        return rt.load_scene(str(file))
    except (RuntimeError, SyntaxError, ValueError) as error:
        raise InputError(f"{file} is not a scene that Sionna can load: {error}") from error


def run(values: flags.FlagValues) -> None:
    out = files.local_path(values.out)
    with contextlib.ExitStack() as stack:
        for path in map(files.local_path, filter(None, (out, values.csi))):
            stack.enter_context(outputs.claimed(path))
            if path.exists():
                raise InputError(f"{path} exists: choose another name")
        write(values, out)


def write(values: flags.FlagValues, out: Path) -> None:
    station = numbers("station", values.station, "x,y,z")
    box = numbers("box", values.box, "x0,x1,y0,y1")
    if box[0] >= box[1] or box[2] >= box[3]:
        raise InputError("--box is x0,x1,y0,y1, with x0 below x1 and y0 below y1")
    scene = open_scene(values.scene)
    points = street_points(scene, box, np.random.default_rng(values.seed))
    traced = islice(trace(scene, station, points, values.frequency), values.count)
    rows = list(tqdm(traced, total=values.count, unit="point"))
    if not rows:
        raise InputError("no point is in reach of --station")
    columns = zip(KEYS.items(), zip(*rows, strict=True), strict=True)
    arrays: dict[str, Any] = {key: np.array(column, dtype) for (key, dtype), column in columns}
    with outputs.replacing(out, "traced paths") as draft, draft.open("wb") as file:
        np.savez_compressed(file, station=np.array(station, "f4"), **arrays)
    if values.csi:
        with outputs.filling(files.local_path(values.csi)) as draft:
            munich.write(draft, out)
    short = ": no more are in reach inside --box" * (len(rows) < values.count)
    print(f"Wrote the paths of {len(rows)} points to {out}{short}.")


main = as_main(run)

if __name__ == "__main__":
    define(flags.FLAGS)
    app.run(main)
