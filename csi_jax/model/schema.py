"""A fitted model as JSON and named arrays, and back."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from flax import nnx, traverse_util

from csi_jax import recipes
from csi_jax.errors import InputError
from csi_jax.methods import METHODS, kind_of
from csi_jax.methods.base import Method
from csi_jax.methods.custom import fingerprint
from csi_jax.methods.layout import Layout, MaskThresholds
from csi_jax.methods.readout import Readout, RssToaWeights
from csi_jax.model.chart_quality import ChartQuality
from csi_jax.model.conformal import ConformalRadius
from csi_jax.model.index import Index
from csi_jax.model.model import Correction, HeldOut, Model, PseudoLabelled, locate
from csi_jax.model.ood import OodDetector, ProfileGaussian
from csi_jax.runtime.batching import in_32_bits
from csi_jax.runtime.compiler import jit
from csi_jax.survey import limits
from csi_jax.survey.provenance import Reading

FORMAT = 4
Code = recipes.Recipe | Mapping[str, Any] | None  # a user's: in a recipe, or by the parts' names
# The names under which fields, arrays and views are stored, where the code has others.
_STORED_AS = {
    "intermittent_antennas": "patchy_antennas",
    "is_correlated": "carries_over",
    "pca_share": "early_share",
    "pca_centre": "early_centre",
    "pca_basis": "early_basis",
    "power": "loudness",
    "decorrelation": "roughness",
    "excess_decorrelation": "odd_roughness",
    "regressors": "detail",
    "factors": "channels",
    "rss_toa": "levels",
    "compressed_beams": "directions",
    "deflated_covariance": "reflections",
    "pdp": "profile",
    "referenced_cir": "echoes",
}
_READ_AS = {stored: name for name, stored in _STORED_AS.items()}


def describe(recipe: recipes.Recipe) -> dict[str, Any]:
    """A recipe as JSON, without any code."""
    settings = {field.name: getattr(recipe, field.name) for field in recipes.settings_of(recipe)}
    return {"name": recipe.name, **settings}


def settings_of(model: Model) -> dict[str, Any]:
    """The content of `model.json`."""
    method = model.method
    layout = dataclasses.asdict(method.layout) | {"unit": method.unit, "fits_batch": True}
    layout["views"] = [_STORED_AS.get(view, view) for view in method.layout.views]
    layout["limits"] = method.thresholds and method.thresholds._asdict()
    readout = vars(model.readout) | {"radius": model.radius, "familiarity": model.detector}
    kernel = "median" if readout.pop("median") else "mean"
    readout["form"] = kernel if model.readout.form == "kernel" else model.readout.form
    settings = {
        "format": FORMAT,
        "recipe": describe(method.recipe),
        "code": method.code_fingerprint,
        "trained_in_format_1": method.FORMAT == 1,
        "layout": _renamed(layout, _STORED_AS),
        "readout": _renamed(readout, _STORED_AS),
        "origin": model.origin,
        "crs": model.crs,
        "split": model.split,
        "reading": dataclasses.asdict(model.reading),
        "guessed": model.pseudo_labelled and model.pseudo_labelled._asdict(),
        "chart": model.chart and model.chart._asdict(),
    }
    text = json.dumps(settings, default=lambda x: x.__name__ if callable(x) else x.tolist())
    return json.loads(text)


def arrays_of(model: Model) -> dict[str, Any]:
    """The content of `arrays.npz`."""
    tree = {
        "weights": model.weights,
        "index": vars(model.index) | {"shards": None},
        "losses": model.losses,
        "validation_errors": model.validation_errors,
        "cmd": model.cmd and vars(model.cmd) | {"shards": None},
        "correction": model.correction and model.correction._asdict(),
        "profiles": model.profiles and model.profiles._asdict(),
        "held_out": model.held_out and model.held_out._asdict(),
        "skew": model.skew,
        "projection": model.projection,
    }
    flat = traverse_util.flatten_dict(_renamed(tree, _STORED_AS), sep="/")
    return {name: array for name, array in flat.items() if array is not None}


def model_from(
    settings: dict[str, Any],
    arrays: dict[str, np.ndarray],
    given: Code,
    methods: Mapping[str, type[Method]] = METHODS,
) -> Model:
    """The reverse of `settings_of` and `arrays_of`, with any code from the recipe that is given."""
    for name, array in arrays.items():
        is_count = name.startswith("weights/own.") and array.dtype.kind in "biu"
        if not (is_count or (array.dtype == np.float32 and np.isfinite(array).all())):
            raise ValueError(f"{name} is not finite float32")
    tree = _renamed(traverse_util.unflatten_dict(arrays, sep="/"), _READ_AS)
    code, readout = settings.get("code") or {}, _renamed(settings["readout"], _READ_AS)
    recipe = _recipe(settings["recipe"], code, given)
    kind = kind_of(recipe) if recipes.parts_of(recipe) else methods[recipe.name]
    method = _method(kind, recipe, _renamed(settings["layout"], _READ_AS))
    found = method.code_fingerprint or {}
    if part := fingerprint.first_difference(code, found, recipes.NETWORK_PARTS):
        raise InputError(f"it was trained with other code for the recipe's {part}: give that")
    method = method.replace(digests=fingerprint.Digests(code) if code else None)
    radius, detector = readout.pop("radius"), readout.pop("familiarity", None)
    readout["rss_toa"] = _record(RssToaWeights, readout.get("rss_toa"))
    if readout["form"] in ("mean", "median"):
        readout |= {"form": "kernel", "median": readout["form"] == "median"}
    reading = Reading(**_with_tuples(settings["reading"]))
    index = Index(**tree["index"])
    return Model(
        method=method,
        weights=tree["weights"],
        readout=Readout(**readout),
        index=index,
        radius=_record(ConformalRadius, radius),
        detector=_record(OodDetector, detector),
        profiles=ProfileGaussian(**tree["profiles"]) if "profiles" in tree else None,
        correction=Correction(**tree["correction"]) if "correction" in tree else None,
        amplitudes_only=reading.kind == "amplitude",
        origin=np.array(settings["origin"], np.float64).reshape(index.positions.shape[1]),
        crs=settings["crs"],
        split=settings["split"],
        losses=tree["losses"],
        validation_errors=tree.get("validation_errors"),
        cmd=Index(**tree["cmd"]) if "cmd" in tree else None,
        skew=tree.get("skew"),
        projection=tree.get("projection"),
        chart=ChartQuality(**settings["chart"]) if settings.get("chart") else None,
        held_out=HeldOut(**tree["held_out"]) if "held_out" in tree else None,
        reading=reading,
        pseudo_labelled=PseudoLabelled(**settings["guessed"]) if settings.get("guessed") else None,
    )


@in_32_bits()
def checked(model: Model) -> Model:
    """The model, if its arrays fit its settings and each other."""
    layout = model.method.layout
    shapes = nnx.to_pure_dict(nnx.state(model.method.abstract_encoder()))
    if jax.tree.map(np.shape, shapes) != jax.tree.map(np.shape, model.weights):
        raise ValueError("the weights do not fit the recipe")
    for points in (model.index, model.cmd):
        if len(set(map(len, jax.tree.leaves(points)))) > 1:
            raise ValueError("embeddings and positions differ in number")
    for part in (*(model.correction or ()), model.skew):
        if part is not None and part.shape != (layout.antennas,):
            raise ValueError("the correction does not fit the antennas")
    if model.correction and set(model.correction.source) != set(range(layout.antennas)):
        raise ValueError("the correction's order is no permutation")
    if model.projection is not None and len(model.projection) != model.readout.size:
        raise ValueError("the projection does not fit the embeddings")
    if model.validation_errors is not None and model.validation_errors.shape[1:] != (2,):
        raise ValueError("the validation errors are no pairs")
    if len(model.surveyed) == 0:
        raise ValueError("there are no surveyed points")
    csi = jax.ShapeDtypeStruct((1, layout.antennas, layout.subcarriers), np.complex64)
    jit(locate).eval_shape(jax.tree.map(np.asarray, model.for_devices()), csi)
    return model


@dataclasses.dataclass(frozen=True)
class _Absent:
    """Stands for a user's part that only training needs, in a model that was opened without it."""

    part: str

    def __call__(self, *_: Any, **__: Any) -> None:
        raise InputError(f"this model was trained with your own {self.part}: give the recipe that")


def _recipe(description: dict[str, Any], code: dict[str, Any], given: Code) -> recipes.Recipe:
    """`code` has the digests of the parts that were the user's."""
    fields = dict(description)
    name = fields.pop("name")
    if not isinstance(given, Mapping | None) and (found := getattr(given, "name", given)) != name:
        raise InputError(f"this model's recipe is {name}, not {found}")
    parts = recipes.parts_of(given) if isinstance(given, recipes.Recipe) else dict(given or {})
    network = {part: own for part, own in parts.items() if part in recipes.NETWORK_PARTS}
    is_custom = name == recipes.Custom.name
    if "encoder" in code and len(network) < 1 + is_custom:
        raise InputError(
            "this model was trained with your own code, which it does not hold: give its --features"
            " and --encoder as in training; in Python, Positioner.load(folder, recipe=…)"
        )
    if network and "encoder" not in code:
        raise InputError(f"this model was not trained with your own {min(network)}: leave that out")
    for part in code.keys() - {*recipes.NETWORK_PARTS}:
        fields[part] = parts.get(part, None if is_custom and part == "loss" else _Absent(part))
    return (recipes.Custom if is_custom else type(recipes.BY_NAME[name]))(**fields, **network)


def _method(kind: type[Method], recipe: recipes.Recipe, fields: dict[str, Any]) -> Method:
    unit, stored = float(fields.pop("unit")), fields.pop("limits", None)
    fields.pop("fits_batch", None)
    fields["views"] = [_READ_AS.get(view, view) for view in fields["views"]]
    layout = Layout(**_with_tuples(fields))
    limits.require_shape((1, layout.antennas, layout.subcarriers))
    limits.require(layout.taps, layout.subcarriers, "taps")
    stations = max(layout.stations + layout.input_stations, default=0)
    limits.require(stations, layout.antennas, "stations")
    thresholds = _record(MaskThresholds, stored and [stored[n] for n in MaskThresholds._fields])
    return kind.create(recipe, layout, unit=unit, thresholds=thresholds)


def _record(kind: Any, values: list[Any] | None) -> Any:
    """A named tuple of numbers and arrays, from a list."""
    return values and kind(*(None if value is None else np.float64(value) for value in values))


def _renamed(tree: dict[str, Any], names: dict[str, str]) -> dict[str, Any]:
    return {
        names.get(key, key): _renamed(value, names) if isinstance(value, dict) else value
        for key, value in tree.items()
    }


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    """In place of JSON's lists, as what is static under jit must be hashable."""
    return {name: tuple(x) if isinstance(x, list) else x for name, x in fields.items()}
