"""Recipes: every number of a training run, as frozen dataclasses.

Change one with `dataclasses.replace(FAST, epochs=50)`. The fields are also command-line flags,
where a function or a class is given as `module:name`.
"""

import dataclasses
import math
import numbers
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, NamedTuple

from csi_jax.errors import InputError

__all__ = [
    "DIRECT",
    "FAST",
    "PAPER",
    "PROBMAP",
    "REGRESSION",
    "Custom",
    "Direct",
    "Fast",
    "Paper",
    "ProbMap",
    "Recipe",
    "Regression",
]


class _Rule(NamedTuple):
    """What values a field takes."""

    kind: type
    wanted: str
    holds: Callable[[Any], bool]


_COUNT = _Rule(int, "a whole number from 1", lambda value: value >= 1)
_WHOLE = _Rule(int, "a whole number from 0", lambda value: value >= 0)
_POSITIVE = _Rule(float, "a number above 0", lambda value: 0 < value < math.inf)
_AMOUNT = _Rule(float, "a number from 0", lambda value: 0 <= value < math.inf)
_SHARE = _Rule(float, "at least 0 and below 1", lambda value: 0 <= value < 1)
_SWITCH = _Rule(bool, "true or false", lambda value: True)
_DIMENSIONS = _Rule(int, "2 or 3", lambda value: value in (2, 3))
_VIEWS = ("beams", "covariance", "amplitude", "gain", "delay")
_VIEW_LIST = _Rule(
    str, f"some of {','.join(_VIEWS)}", lambda value: set(value.split(",")) <= set(_VIEWS)
)


def _one_of(*choices: str) -> _Rule:
    return _Rule(str, f"one of {', '.join(choices)}", choices.__contains__)


# Each field's rule, and its flag's help.
FIELDS: dict[str, tuple[_Rule, str]] = {
    "epochs": (_COUNT, "Passes over the samples; if automatic, by the number of positions."),
    "batch_size": (_COUNT, "Anchors per step, over all devices; fewer on a very small survey."),
    "learning_rate": (_POSITIVE, "Adam's highest rate."),
    "weight_decay": (
        _AMOUNT,
        "AdamW's, in fast for a run of 1000 steps; paper and direct add it to the gradient.",
    ),
    "hidden_size": (_COUNT, "Width of the hidden dense layers."),
    "dimensions": (_DIMENSIONS, "2 for x and y, 3 with z; automatic is 3 if the survey spans z."),
    "keep_labels": (_SWITCH, "Only name a late log or a group in another frame; repair neither."),
    "calibration_fraction": (_SHARE, "Share held out to calibrate radius90; 0 gives no radius."),
    "dtype": (_one_of("float32", "bfloat16"), "Type of the encoder's products."),
    "halve_every": (_COUNT, "Epochs between halvings of the rate."),
    "input_scale": (_POSITIVE, "Factor on H H^H; from the data unless given. The paper has 1."),
    "image_size": (_POSITIVE, "A typical image's root mean square, unless input_scale is given."),
    "loss": (
        _one_of("supcon", "info_nce", "soft_nearest_neighbour"),
        "Over an anchor's positives and negatives: supcon, info_nce, soft_nearest_neighbour, or"
        " your own as module:name.",
    ),
    "embedding_size": (_COUNT, "Length of an embedding; in fast, of each station's."),
    "temperature": (_POSITIVE, "Divides the dot products in the loss; in fast, twice it does."),
    "positives": (_COUNT, "Nearest samples that are an anchor's positives."),
    "negatives": (_COUNT, "Far samples drawn for each anchor."),
    "negative_distance": (_AMOUNT, "Negatives lie farther than this, in the positions' unit."),
    "neighbours": (_COUNT, "Surveyed points that make one estimate."),
    "views": (_VIEW_LIST, "The features that the model may use."),
    "weigh_views": (_SWITCH, "Weigh each view by its correlation between neighbouring points."),
    "taps": (_COUNT, "Most delay taps kept."),
    "arrival_threshold": (
        _SHARE,
        "Share of the peak power that marks the first path; squared from 16 antennas.",
    ),
    "beams": (_COUNT, "Most learned beams."),
    "covariance_rank": (_COUNT, "Most antenna directions in the covariance view."),
    "mixing": (_SHARE, "Mixup: the largest share of a neighbour mixed into a sample."),
    "noisy_share": (_SHARE, "Noisy samples added to a batch, as a share; 0 estimates no noise."),
    "label_width": (_POSITIVE, "Fall-off of the soft targets, in neighbourhood radii."),
    "warmup_steps": (_WHOLE, "Steps over which the rate rises, at most a tenth of the run."),
    "use_unlabelled": (_SWITCH, "Also learn from the samples that have no position."),
    "readout": (
        _one_of("kernel", "inverse", "direct"),
        "A fitted kernel, or the paper's 1 / distance; in Custom, direct regresses the position.",
    ),
}

# The fields that hold a user's code, and their flags' help. Locating needs only the first two.
PARTS = {
    "features": "A function from CSI to an array",
    "encoder": "A function from a sample's feature shape and nnx.Rngs to a module",
    "sampler": "A function from (key, data, anchors, embed) to positives and negatives",
    "loss": "A function",
    "optimizer": "A function from steps per epoch and epochs to an optax optimiser",
}
NETWORK_PARTS = ("features", "encoder")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recipe:
    """What all recipes share. Use one of its subclasses."""

    name: ClassVar[str]
    epochs: int | None
    batch_size: int
    learning_rate: float
    weight_decay: float
    hidden_size: int
    dimensions: int | None = None
    calibration_fraction: float = 0.1
    dtype: str = "float32"
    keep_labels: bool = False

    def __post_init__(self) -> None:
        for name, code in parts_of(self).items():
            if not (callable(code) and isinstance(code, Hashable)):
                raise InputError(f"{name} must be callable and hashable, not {type(code).__name__}")
        for field in settings_of(self):
            value, (rule, _) = getattr(self, field.name), FIELDS[field.name]
            if value is None and field.default is None:
                continue
            accepted = {int: numbers.Integral, float: numbers.Real}.get(rule.kind, rule.kind)
            if not (isinstance(value, accepted) and rule.holds(value)):
                raise InputError(f"{field.name} must be {rule.wanted}, not {value!r}")
            object.__setattr__(self, field.name, rule.kind(value))


def dimensions_of(recipe: Recipe) -> int:
    """Training replaces automatic ones by the survey's; without a survey they are 2."""
    return recipe.dimensions or 2


def settings_of(recipe: Recipe | type[Recipe]) -> list[dataclasses.Field[Any]]:
    """The fields that hold numbers and words, which a model stores."""
    fields = (field for field in dataclasses.fields(recipe) if field.repr)
    return [field for field in fields if field.name not in parts_of(recipe)]


def parts_of(recipe: Recipe | type[Recipe]) -> dict[str, Any]:
    """The user's code in it, which a model never stores."""
    given = {name: getattr(recipe, name, None) for name in PARTS}
    if isinstance(given["loss"], str) and not isinstance(recipe, Custom):
        del given["loss"]
    return {name: code for name, code in given.items() if code is not None}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Fast(Recipe):
    """The default: several views of the channel, soft contrastive targets, a fitted read-out."""

    name: ClassVar[str] = "fast"
    epochs: int | None = None
    batch_size: int = 128
    learning_rate: float = 2e-3
    weight_decay: float = 2.0
    hidden_size: int = 256
    embedding_size: int = 32
    temperature: float = 0.08
    positives: int = 8
    neighbours: int = 32
    views: str = ",".join(_VIEWS)
    weigh_views: bool = True
    taps: int = 48
    arrival_threshold: float = 0.1
    beams: int = 48
    covariance_rank: int | None = None
    mixing: float = 0.5
    noisy_share: float = 0.375
    label_width: float = 0.5
    warmup_steps: int = 100
    readout: str = "kernel"
    use_unlabelled: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.readout == "direct":
            raise InputError("readout must be kernel or inverse in fast, which regresses nothing")


@dataclasses.dataclass(frozen=True, kw_only=True)
class _PaperNetwork(Recipe):
    """What the paper's two networks share."""

    batch_size: int = 32
    weight_decay: float = 1e-4
    hidden_size: int = 256
    halve_every: int = 5
    input_scale: float | None = None
    # This puts an image's peaks near the ±150 of the paper's unscaled input, so that the first
    # tanh saturates as it does there.
    image_size: float = 20.0


@dataclasses.dataclass(frozen=True, kw_only=True)
class Paper(_PaperNetwork):
    """The method of Deng et al. (arXiv 2204.12796), with their numbers.

    Each of its five parts can be replaced by a JAX function of your own, and all else stays.

    Attributes:
      features: from complex CSI [n, antennas, subcarriers] to one array [n, ...]. The CSI is scaled
        as for the paper's images.
      encoder: from the shape of one sample's features and an `nnx.Rngs` to a Flax NNX module, which
        gives embeddings [n, d]; or such a module.
      sampler: from a key, `functional.prepare`'s data, the anchors' rows [a] and `embed` to the
        rows of their positives [a, P] and negatives [a, N], with −1 for none. `embed(rows)` gives
        the current embeddings [..., d], without a gradient.
      loss: a name, or a function with the arguments of `losses.supcon_loss`.
      optimizer: from the steps per epoch and the epochs to an `optax.GradientTransformation`.
    """

    name: ClassVar[str] = "paper"
    epochs: int | None = 20
    learning_rate: float = 5e-4
    embedding_size: int = 32
    temperature: float = 1.5
    positives: int = 16
    negatives: int = 64
    negative_distance: float = 25.0
    neighbours: int = 4
    loss: str | Callable[..., Any] = "supcon"
    features: Callable[[Any], Any] | None = dataclasses.field(default=None, repr=False)
    encoder: Callable[..., Any] | None = dataclasses.field(default=None, repr=False)
    sampler: Callable[..., Any] | None = dataclasses.field(default=None, repr=False)
    optimizer: Callable[[int, int], Any] | None = dataclasses.field(default=None, repr=False)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Direct(_PaperNetwork):
    """The paper's direct mapping: the same network, regressing the position."""

    name: ClassVar[str] = "direct"
    epochs: int | None = 100
    learning_rate: float = 0.01


@dataclasses.dataclass(frozen=True, kw_only=True)
class _RivalNetwork(Recipe):
    """What the two rival networks share."""

    epochs: int | None = None
    batch_size: int = 128
    learning_rate: float = 2e-3
    weight_decay: float = 0.1
    hidden_size: int = 256


@dataclasses.dataclass(frozen=True, kw_only=True)
class ProbMap(_RivalNetwork):
    """A rival: perceptrons on the field's usual features, which give a probability map."""

    name: ClassVar[str] = "probmap"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Regression(_RivalNetwork):
    """A rival: the same perceptrons, regressing the position."""

    name: ClassVar[str] = "regression"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Custom(Recipe):
    """Your own features and encoder, and perhaps your own sampler, loss and optimiser.

    A batch holds `batch_size` anchors, then one of the `positives` of each. Embeddings are scaled
    to unit length. With `readout="direct"` the encoder regresses the position instead: its
    outputs [n, dimensions], times the survey's rms radius, are the estimates. A model holds no
    code, so give the recipe again to `Positioner.load`.

    Attributes:
      features: a JAX function from complex CSI [n, antennas, subcarriers] to one array [n, ...].
        The CSI is scaled so that a typical sample of the survey has a mean square of one.
      encoder: a Flax NNX module from those features to embeddings [n, d], which is not changed;
        or a class or function that makes one from the shape of one sample's features and an
        `nnx.Rngs`.
      loss: a JAX function from a batch's embeddings [n, d] and its positions [n, 2 or 3], measured
        from the survey's centre, to a scalar. By default `losses.soft_supcon_loss`, as in `Fast`.
        In regression it gets the estimates, and is by default their mean error.
      sampler: as in `Paper`. The batch is then the anchors, each column of their positives, and
        each column of their negatives. An anchor stands in for its −1.
      optimizer: as in `Paper`. By default AdamW on a cosine schedule.
    """

    name: ClassVar[str] = "custom"
    warmup_steps: ClassVar[int] = Fast.warmup_steps
    features: Callable[[Any], Any] = dataclasses.field(repr=False)
    encoder: Callable[..., Any] = dataclasses.field(repr=False)
    loss: Callable[[Any, Any], Any] | None = dataclasses.field(default=None, repr=False)
    sampler: Callable[..., Any] | None = dataclasses.field(default=None, repr=False)
    optimizer: Callable[[int, int], Any] | None = dataclasses.field(default=None, repr=False)
    epochs: int | None = None
    batch_size: int = 128
    learning_rate: float = 2e-3
    weight_decay: float = 0.1
    positives: int = 8
    neighbours: int = 32
    readout: str = "kernel"
    # These two are the encoder's own business.
    hidden_size: int = dataclasses.field(default=0, init=False, repr=False)
    dtype: str = dataclasses.field(default="float32", init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if missing := set(NETWORK_PARTS) - parts_of(self).keys():
            raise InputError(f"{min(missing)} must be callable and hashable, not None")


FAST, PAPER, DIRECT, PROBMAP, REGRESSION = Fast(), Paper(), Direct(), ProbMap(), Regression()
BY_NAME: dict[str, Recipe] = {own.name: own for own in (FAST, PAPER, DIRECT, PROBMAP, REGRESSION)}
PAPER_BASELINES = ("cmd", "svd", "magn")
BASELINES = (*PAPER_BASELINES, "logamp", "adp", "cir")
USUAL_METHODS = ("fast", "paper", "direct", *PAPER_BASELINES)
METHODS = (*BY_NAME, *BASELINES)
PAPER_ANTENNAS = 7  # the fewest that the paper's network fits
TRACKING = ("off", "filter", "smooth")
