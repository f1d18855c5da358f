"""The fitted model as an object: locate, track, embed, extend, adapt, save, load and export."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from numpy.typing import ArrayLike

from csi_jax.errors import InputError
from csi_jax.methods.base import Weights
from csi_jax.model import exporting, extending, iree_export, storage
from csi_jax.model.estimate import Estimate
from csi_jax.model.locator import Locator
from csi_jax.model.model import Model, embed
from csi_jax.recipes import Recipe
from csi_jax.runtime import compiler, files, outputs, tables
from csi_jax.runtime.batching import in_32_bits
from csi_jax.survey.survey import Survey
from csi_jax.tracking.tracker import Tracker, track

if TYPE_CHECKING:
    import pandas as pd

_EXPORT = "an exported model"


class Positioner:
    """An encoder and the surveyed points that it compares with. Get one from `fit` or `load`."""

    def __init__(self, fitted: Model) -> None:
        self._model = fitted
        self._locator = Locator(fitted)

    def __reduce__(self) -> tuple[type, tuple[Model]]:
        """A pickle holds nothing of what is on the devices."""
        return type(self), (self._model,)

    def __repr__(self) -> str:
        points = f"{len(self._model.surveyed)} surveyed points"
        if self._model.pseudo_labelled:
            points += f" and {self._model.pseudo_labelled.points} pseudo-labelled"
        if self._model.chart:
            points = f"{len(self._model.surveyed)} points in chart coordinates"
        return f"Positioner({self.recipe.name}, CSI {self.input_shape}, {points})"

    @property
    def recipe(self) -> Recipe:
        """The recipe that trained it."""
        return self._model.method.recipe

    @property
    def input_shape(self) -> tuple[int, int]:
        """The antennas and subcarriers of one sample."""
        return self._locator.input_shape

    @property
    def params(self) -> Weights:
        """A copy of the encoder's trained values, as nested dictionaries of arrays."""
        trained = nnx.state(self._model.method.restore(self._model.weights), nnx.Param)
        return jax.tree.map(np.array, nnx.to_pure_dict(trained))

    @property
    def history(self) -> "pd.DataFrame":
        """A row for each `epoch`, with its mean `loss` and the `validation_error` after it.

        That is the mean error of held-out samples by their nearest neighbours, after up to twenty
        epochs that are evenly spread. It is NaN after the others, and if no sample was held out.
        """
        losses, measured = self._model.losses, self._model.validation_errors
        table = tables.frame({"epoch": np.arange(len(losses)) + 1, "loss": losses})
        errors = {} if measured is None else dict(measured.tolist())
        return table.assign(validation_error=[errors.get(at, np.nan) for at in table["epoch"]])

    @in_32_bits()
    def apply(self, params: Weights, csi: Any) -> jax.Array:
        """`embed` as a pure function of `params` and of CSI [samples, antennas, subcarriers].

        It works under `jax.jit` and `jax.grad`. The subcarriers are in the survey's order.
        """
        if np.shape(csi)[1:] != (shape := self.input_shape):
            raise InputError(f"the CSI must be [n, {shape[0]}, {shape[1]}], not {np.shape(csi)}")
        model, csi = self._model.for_devices(), jnp.asarray(csi, jnp.complex64)
        weights = nnx.to_pure_dict(nnx.state(model.method.restore(model.weights, params)))
        model = model.replace(weights=weights, index=None)
        return compiler.call(embed, model, self._model.projection, csi)

    def locate(self, csi: Survey | ArrayLike) -> Estimate:
        """Estimate positions for a survey, or for CSI [samples, antennas, subcarriers].

        One sample [antennas, subcarriers] gives one row. Impairments that the model copes with are
        logged, and so is a share of unfamiliar samples that is clearly more than false alarms.
        """
        return self._locator.locate(self._locator.as_survey(csi))

    def track(
        self, survey: Survey, smooth: bool = False, *, speed: float | None = None
    ) -> Estimate:
        """Follow each device of a survey through its samples. The rows keep their order.

        An unfamiliar or unusable sample does not move the track: its row has the filter's
        prediction, if there is one. A sample without a time is located alone.

        Args:
          survey: samples with `time`, and with `track` if there are several devices.
          smooth: also use the later samples, which is more accurate.
          speed: the devices' usual speed, in the positions' unit a second; by default each
            track's is found as it goes.
        """
        survey = self._locator.as_survey(survey)
        return track(self._locator, survey, smooth, speed).tracked

    def tracker(self, *, speed: float | None = None) -> Tracker:
        """A live `track` for one device."""
        return Tracker(self._locator, speed)

    def embed(self, csi: Survey | ArrayLike) -> np.ndarray:
        """Embeddings [samples, size], NaN where a sample is unusable."""
        return self._locator.embed(self._locator.as_survey(csi))

    def extend(self, survey: Survey) -> "Positioner":
        """A new model that also knows this survey's points. The encoder and the radius stay."""
        return Positioner(extending.extend(self._locator, survey))

    def adapt(self, survey: Survey) -> "Positioner":
        """A new model for a changed receiver or site, from a few of its samples. This one stays.

        It undoes each antenna's gain, phase and timing, swapped I and Q, and a changed order of
        stations or of a station's antennas. That takes about five to twenty labelled samples, or,
        except for the antennas' order, a few hundred unlabelled ones from all over the site. With
        labels it also tries adding the points, and from 40 positions fine-tuning. It keeps the best
        of these and of no change, on samples that it did not fit, and logs their error before and
        after. It raises `InputError` if the labels are in another frame than the survey's, or
        cannot determine the change.
        """
        from csi_jax.adaptation.adapt import adapt  # locating needs no training code

        return Positioner(adapt(self._locator, survey))

    def save(
        self, folder: files.PathLike, *, overwrite: bool = False, keep_cmd: bool = True
    ) -> None:
        """Write a self-contained folder. Another model there is kept, unless `overwrite` is set.

        Most of a model can be the covariances with which `evaluate` and `stress` show CMD beside
        it. Without `keep_cmd` they are left out.
        """
        model = self._model if keep_cmd else self._model.replace(cmd=None)
        storage.save(model, files.local_path(folder), overwrite)

    @classmethod
    def load(cls, folder: files.PathLike, *, recipe: Recipe | None = None) -> "Positioner":
        """Read what `save` or `csi-jax train` wrote.

        A model with your own features or encoder needs that `recipe` again, for its code. Code
        that computes something else is refused.
        """
        return cls(storage.load(files.local_path(folder), recipe))

    def export(
        self,
        file: files.PathLike,
        *,
        format: str = "jax",
        target: str | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write `locate` as one file. It replaces an earlier export.

        Args:
          file: where it goes.
          format: "jax", for `jax.export` with any batch size on CPU, CUDA and TPU; or "iree", for
            IREE's runtime with one sample at a time, and no JAX.
          target: for "iree": "host", the default; "aarch64"; or an ARM core such as "cortex-a72".
          overwrite: also replace any other file.
        """
        if format not in ("jax", "iree"):
            why = ": ONNX is not offered, as its converter is wrong on complex arrays" * (
                format == "onnx"
            )
            raise InputError(f"the format is jax or iree, not {format}{why}")
        if format == "jax" and target is not None:
            raise InputError("a target needs the format iree")
        path = files.local_path(file)
        with outputs.claimed(path):
            outputs.require(path, _EXPORT, overwrite)
            with outputs.replacing(path, _EXPORT, overwrite) as draft:
                if format == "jax":
                    draft.write_bytes(exporting.export(self._model).serialize())
                else:
                    draft.write_bytes(iree_export.export(self._model, target or "host"))


def locator_of(model: Positioner) -> Locator:
    """What is behind the public class, for the layers above it."""
    return model._locator  # noqa: SLF001  (the class's own module)
