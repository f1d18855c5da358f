"""Exact nearest neighbours against FAISS and scikit-learn, each building its index every time."""

import faiss
import numpy as np
from absl import app, flags
from sklearn.neighbors import NearestNeighbors

from csi_jax.neighbours import nearest
from experiments.benchmarks.timing import alternate, spread

FLAGS = flags.FLAGS
K, WIDTH = 4, 32


def main(_: list[str]) -> None:
    rng = np.random.default_rng(0)
    points = rng.standard_normal((FLAGS.points, WIDTH), np.float32)
    queries = rng.standard_normal((FLAGS.queries, WIDTH), np.float32)

    def with_faiss() -> np.ndarray:
        index = faiss.IndexFlatL2(WIDTH)
        index.add(points)
        return index.search(queries, K)[1]

    def with_sklearn() -> np.ndarray:
        return NearestNeighbors(n_neighbors=K, algorithm="brute").fit(points).kneighbors(queries)[1]

    rivals = {
        "ours": lambda: np.asarray(nearest(queries, points, K)[1]),
        "FAISS": with_faiss,
        "scikit-learn": with_sklearn,
    }
    found = {name: work() for name, work in rivals.items()}
    gaps = {
        n: np.linalg.norm(points[rows] - queries[:, None], axis=-1) for n, rows in found.items()
    }
    for name in list(rivals)[1:]:
        print(f"Same rows as {name}: {(found[name] == found['ours']).mean():.4%}")
        if not np.allclose(gaps[name], gaps["ours"], rtol=1e-5):
            raise SystemExit("the distances disagree")
    seconds = alternate(rivals, FLAGS.rounds)
    for name, times in seconds.items():
        print(f"{name}: {spread(times)} s; our speed over theirs {spread(times / seconds['ours'])}")


if __name__ == "__main__":
    flags.DEFINE_integer("points", 100_000, "References.")
    flags.DEFINE_integer("queries", 10_000, "Queries.")
    flags.DEFINE_integer("rounds", 5, "Turns that each side takes.")
    app.run(main)
