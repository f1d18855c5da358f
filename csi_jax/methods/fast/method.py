"""The default method: soft supervised contrastive learning, for each station on its own."""

import dataclasses
import functools
import logging
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx, struct
from jax import Array, lax, random

from csi_jax.losses import soft_supcon_loss
from csi_jax.methods.base import Batch, Data, Encoder, Labels, Method, Weights
from csi_jax.methods.fast import augmentation, batches, encoder, initialisation, masking, receiver
from csi_jax.methods.fast import constants as c
from csi_jax.methods.fast.cir import AlignedCir, Arrival, aligned_cir
from csi_jax.methods.fast.encoder import StationEncoder
from csi_jax.methods.layout import MaskedCsi, probe
from csi_jax.methods.readout import Readout, SearchSpace
from csi_jax.recipes import Fast
from csi_jax.runtime.batching import in_batches
from csi_jax.runtime.compiler import jit, materialise
from csi_jax.runtime.feature_store import FeatureStore
from csi_jax.runtime.text import counted
from csi_jax.survey import band, splits, stream
from csi_jax.survey.survey import Survey

_log = logging.getLogger(__name__)
_RSS_TOA = ("gain", "delay")  # of the recipe's views, those that the search uses, not the encoder


class FastMethod(Method):
    """Features and the encoder's values have an axis of stations, which share nothing."""

    MOST_CROSS_VALIDATED = c.MOST_CROSS_VALIDATED

    recipe: Fast = struct.field(pytree_node=False)

    @classmethod
    def for_survey(cls, recipe: Fast, survey: Survey) -> Self:
        csi, layout = probe(survey, c.THRESHOLD_SAMPLES)
        if survey.subcarrier_order is None and layout.subcarriers > 1:
            text = "Subcarriers look to be in %s order; --subcarrier_order overrides that."
            _log.info(text, layout.subcarrier_order)
        if (unused := band.unused_bins(csi)).any():
            layout = dataclasses.replace(layout, unused_bins=tuple(np.flatnonzero(unused).tolist()))
            _log.info("No channel is on %s: ignored.", counted("subcarrier", layout.unused_bins))
        if survey.station is not None and len(np.unique(survey.station)) > 1:
            names = tuple(map(str, dict.fromkeys(survey.station.tolist())))
            stations = tuple(splits.number(survey.station).tolist())
            layout = dataclasses.replace(layout, stations=stations, station_names=names)
        unit = stream.unit(csi * ~unused)
        csi = csi * ~unused / np.float32(unit)
        layout, thresholds = receiver.fit_thresholds(layout, csi, recipe.noisy_share > 0)
        method = cls(recipe, layout, unit, thresholds)
        some = layout.by_station(csi[:: max(len(csi) // c.PROFILE_SAMPLES, 1)])
        masked = np.asarray(
            jit(masking.mask_outliers, static_argnums=1)(some, layout, thresholds)[0]
        )
        channels = masked.reshape(-1, *masked.shape[2:])
        profiles = receiver.delay_profiles(channels, recipe.taps, method._arrival)
        return method.with_layout(taps=receiver.cir_length(profiles))

    def features(self, csi: Array) -> AlignedCir:
        """The aligned CIR [n, stations, ...] of masked CSI [n, stations, antennas, band]."""
        flat = aligned_cir(lax.collapse(csi, 0, 2), self.layout.taps, self._arrival)
        return _by_station(flat, csi.shape[1])

    def preprocess(self, csi: Array) -> tuple[AlignedCir, MaskedCsi]:
        assert self.thresholds is not None
        csi = self.layout.by_station(csi * (1 / jnp.float32(self.unit)))
        masked = masking.mask_outliers(csi, self.layout, self.thresholds)
        cir = self.features(masked.csi)
        return cir, masked._replace(toa=cir.toa, noise=cir.noise[..., 0], profile=cir.profile())

    def compact(self, features: AlignedCir) -> AlignedCir:
        return features.in_float16()

    def encoder(self, rngs: nnx.Rngs) -> StationEncoder:
        keys = random.split(rngs.params(), len(self.layout.members))
        return jax.vmap(lambda key: StationEncoder(self.recipe, self.layout, nnx.Rngs(key)))(keys)

    def embed(self, weights: Weights, features: AlignedCir) -> Array:
        """The S stations' embeddings side by side, over √S."""
        z = encoder.each_station(self.restore(weights), features.in_float32())
        return lax.collapse(z, 1, 3) / z.shape[1] ** 0.5

    def prepare(self, features: FeatureStore, labels: Labels) -> Data:
        return batches.neighbourhoods(self.recipe, features, labels)

    def initialise(self, data: Data, seed: int) -> tuple[Self, Weights]:
        recipe, layout, names = self.recipe, self.layout, self.candidate_views()
        stations = [
            initialisation.StationStatistics(
                names or ["amplitude"],
                initialisation.station_samples(data, station, seed),
                beams=encoder.beam_count(recipe, layout),
                rank=encoder.covariance_rank(recipe, layout),
                weigh=recipe.weigh_views,
            )
            for station in range(len(layout.members))
        ]
        method = self
        if not layout.views:
            used = tuple(name for name in names if any(own.uses(name) for own in stations))
            method = self.with_layout(
                views=used or (*names, "amplitude")[:1],
                positions=len(np.unique(data.labels, axis=0)),
                is_correlated=any(own.is_correlated for own in stations),
            )
        each = [own.values(method.layout.views) for own in stations]
        values = {name: np.stack([own[name] for own in each], dtype=np.float32) for name in each[0]}
        values["present"] = (layout.members >= 0).astype(np.float32)
        values["weight"] *= bool(names)  # zero if only RSS or ToA may be used
        return method, values

    def loss(self, stacked: StationEncoder, data: Data, batch: Batch) -> Array:
        """The stations' mean `soft_supcon_loss`, after mixup, antenna dropout and noise."""
        recipe, (stations, antennas) = self.recipe, self.layout.members.shape
        keys = iter(random.split(batch.key, 7))
        in_memory = materialise if batch.single_cpu else lambda cir: cir

        def take(rows: Array) -> AlignedCir:
            """With a row for each sample and station."""
            flat = jax.tree.map(lambda x: lax.collapse(x, 0, 2), data.features[rows])
            return in_memory(flat.in_float32())

        rows = batches.pairs(next(keys), data, batch.anchors)
        if noisy := round(recipe.noisy_share * len(rows)):
            rows = jnp.concatenate(
                [rows, batches.positive(next(keys), data, jnp.resize(batch.anchors, (noisy,)))]
            )
        rows = batch.shard(rows)
        cir, position = take(rows), data.labels[rows]
        heard = cir.heard()
        if recipe.mixing > 0:
            others = batches.positive(next(keys), data, rows)
            other = take(others)
            share = random.uniform(next(keys), rows.shape, maxval=recipe.mixing)
            is_whole = (other.heard() >= heard).all(axis=1)
            cir = augmentation.mixup(next(keys), cir, other, share.repeat(stations) * is_whole)
            position += share[:, None] * (data.labels[others] - position)
        if antennas > 1:
            cir, heard = augmentation.antenna_dropout(next(keys), cir, heard)
        cir = in_memory(cir)
        if noisy := noisy * stations:
            last = jax.tree.map(lambda x: x[-noisy:], cir)
            last = augmentation.add_noise(next(keys), last, len(self.layout.band), self._arrival)
            cir = jax.tree.map(lambda x, y: x.at[-noisy:].set(y), cir, last)
        z = encoder.each_station(stacked, batch.shard(_by_station(cir, stations)))
        width, tau = recipe.label_width * data.radius, c.TEMPERATURE_FACTOR * recipe.temperature

        def of_station(own: Array, mask: Array) -> Array:
            return soft_supcon_loss(own, position, width, tau, mask=mask, normalize=False)

        return jax.vmap(of_station, in_axes=1)(z, heard.any(axis=1).reshape(-1, stations)).mean()

    def with_noise(self, features: AlignedCir) -> AlignedCir:
        """Features [n, stations, ...] with noise as in training, from a fixed seed."""
        flat = jax.tree.map(lambda x: lax.collapse(x, 0, 2), features).in_float32()
        noisy = augmentation.add_noise(random.key(0), flat, len(self.layout.band), self._arrival)
        return self.compact(_by_station(noisy, len(self.layout.members)))

    def optimizer(self, steps_per_epoch: int, epochs: int) -> optax.GradientTransformation:
        return batches.adamw(self.recipe, steps_per_epoch * epochs)

    def epochs(self, steps_per_epoch: int) -> int:
        return batches.epochs(self.recipe, self.layout.positions, steps_per_epoch, c.FEWEST_VISITS)

    @property
    def batch_size(self) -> int:
        """More anchors than there are positions only repeat each other."""
        return min(self.recipe.batch_size, max(self.layout.positions, c.SMALLEST_BATCH))

    def variants(self, weights: Weights, features: AlignedCir) -> list[Encoder]:
        """Without and with first-layer PCA."""
        hidden = in_batches(functools.partial(jit(_first_layer), self, weights), features, 256)
        pca = initialisation.first_layer_pca(hidden, np.asarray(features.amplitude.any(axis=2)))
        with_pca = Encoder(self.with_layout(pca_share=c.PCA_SHARE), weights | pca)
        return [Encoder(self, weights), with_pca]

    def readout(self) -> Readout:
        recipe, layout = self.recipe, self.layout
        pca = min(c.PCA_COMPONENTS, recipe.hidden_size) if layout.pca_share else 0
        size = (recipe.embedding_size + pca) * len(layout.members)
        return batches.readout(recipe, size, width=recipe.temperature)

    def search_space(self) -> SearchSpace:
        layout, weights = self.layout, (c.RSS_TOA_WEIGHT_IF_UNCORRELATED, c.RSS_TOA_WEIGHT)
        return SearchSpace(
            regressors=c.REGRESSORS if layout.members.shape[1] > 1 else c.REGRESSORS[:1],
            rss_toa=tuple(name for name in _RSS_TOA if name in self.recipe.views.split(",")),
            rss_toa_weight=weights[layout.is_correlated],
            ood_features=c.OOD_FEATURES,
        )

    def candidate_views(self) -> list[str]:
        """The `VIEWS` that the recipe's words stand for."""
        asked = [w for w in dict.fromkeys(self.recipe.views.split(",")) if w not in _RSS_TOA]
        if self.layout.taps == 1:
            return asked
        beams, covariance = "beams", "covariance"
        if self._is_large and "beams" in asked:  # its beams already see the strongest direction
            beams, covariance = "compressed_beams", "deflated_covariance"
        views = {"beams": [beams, "pdp"], "covariance": [covariance, "referenced_cir"]}
        return [name for word in asked for name in views.get(word, [word])]

    @property
    def _is_large(self) -> bool:
        has_taps = len(self.layout.band) >= c.FEWEST_TONES
        return has_taps and self.layout.members.shape[1] >= c.LARGE_ARRAY

    @property
    def _arrival(self) -> Arrival:
        threshold = self.recipe.arrival_threshold ** (2 if self._is_large else 1)
        return Arrival(threshold, is_noise_aware=self.recipe.noisy_share > 0)


def _first_layer(method: FastMethod, weights: Weights, cir: AlignedCir) -> Array:
    return encoder.each_station(
        method.restore(weights), cir.in_float32(), StationEncoder.first_layer
    )


def _by_station(flat: AlignedCir, stations: int) -> AlignedCir:
    return jax.tree.map(lambda x: x.reshape(x.shape[0] // stations, stations, *x.shape[1:]), flat)
