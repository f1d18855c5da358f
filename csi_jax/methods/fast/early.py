"""The directions of the first hidden layer that may stand beside the embedding.

The loss pulls the embeddings of a survey's neighbours together more than it can those of samples
to come. The first layer has kept more of what the views say, and so corrects some of its mistakes.
"""

import numpy as np

DIRECTIONS = 64
SHARE = 0.7  # of the squared distance between two samples
_WHITENING = 0.25  # the power of its variance that a direction is divided by
_FLOOR = 1e-4  # of the largest variance


def values(hidden: np.ndarray, heard: np.ndarray, count: int) -> dict[str, np.ndarray]:
    """The encoder's values, from its first layer [n, stations, size] where heard [n, stations]."""
    centres, bases = [], []
    for own, is_heard in zip(hidden.swapaxes(0, 1), heard.T, strict=True):
        own = own[is_heard if is_heard.any() else slice(None)].astype(np.float64)
        centred = own - own.mean(axis=0)
        variances, directions = np.linalg.eigh(centred.T @ centred)
        relative = variances / max(variances[-1], 1e-30) + _FLOOR
        centres.append(own.mean(axis=0))
        bases.append((directions * relative**-_WHITENING)[:, ::-1][:, :count])
    return {
        "early_centre": np.stack(centres, dtype=np.float32),
        "early_basis": np.stack(bases, dtype=np.float32),
    }
