"""The weights of a large buffer, which keeps the atoms' images and their Gram matrix.

An oracle call changes at most two slots, so only their images and rows are computed. The Hessian in
those rows is that of an earlier point, for as long as Newton steps with it converge fast.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import loop
from fwjax._support.numerics import dot, first_true, pseudo_random
from fwjax.geometry.active_set import ActiveSet
from fwjax.geometry.buffer import Buffer
from fwjax.geometry.gaps import Gaps
from fwjax.geometry.subproblems.base import Corrected, CorrectiveState, KnownHessian, Point, Site
from fwjax.geometry.subproblems.columns import DenseColumns
from fwjax.geometry.working_set import WorkingSet
from fwjax.objectives.images import Image, loss_input
from fwjax.objectives.models import Model, zero_image
from fwjax.qp.tolerance import InnerTolerance


class Cache(NamedTuple):
    images: Image  # stacked, one for each slot
    hessian: KnownHessian  # the Gram matrix, with the atoms measured from its point
    # Each atom's score for a fixed direction. It changes with the atom and with the data.
    fingerprints: Array

    @classmethod
    def empty(cls, model: Model, geometry: Buffer) -> "Cache":
        zeros, image = geometry.layout.vector(geometry.shape[1]), zero_image(model, geometry.layout)
        images = jax.tree.map(lambda leaf: jnp.outer(zeros, leaf), image)
        return cls(images, KnownHessian(image, jnp.outer(zeros, zeros)), zeros + jnp.nan)


class CachedColumns(DenseColumns):
    """The slots of a buffer. No weight moves to those that are empty."""

    def __init__(self, site: Site, geometry: Buffer) -> None:
        self.cache = _up_to_date(site.model, geometry, site.active, site.state.cache)
        self.filled = jnp.asarray(site.active.filled)
        super().__init__(site, geometry, WorkingSet.of_all(len(self.filled)), self.cache.images)
        self.tolerance = site.forced(self.tolerance, site.gaps.frank_wolfe)

    def known_hessian(self) -> tuple[KnownHessian, Array]:
        site, known = self.site, self.cache.hessian
        # The Gram matrix keeps its digits only while its point is nearer to x than the atoms are.
        drift = jax.tree.map(jnp.subtract, site.image, known.image)
        spread = dot(site.active.weights[0], jnp.diagonal(known.entries))
        is_near = 2 * abs(self.model.hessian(known.image).curvature(drift)) < abs(spread)
        return known, ~is_near | (site.idle_steps > 0) | (site.step == 0)

    def scores(self, loss_grad: Array) -> Array:
        scores = super().scores(loss_grad)
        return jnp.where(self.filled, scores, jnp.max(jnp.where(self.filled, scores, -jnp.inf)))

    def minimise_model(
        self, point: Point, gaps: Gaps, hessian: KnownHessian, tolerance: InnerTolerance
    ) -> tuple[Array, CorrectiveState]:
        # No shift of the weights changes a difference of two scores by as much as this.
        barrier = 8 * jnp.max(abs(jnp.diagonal(hessian.entries))) + gaps.strong
        gaps = gaps._replace(scores=gaps.scores + ~self.filled * barrier)
        shift, state = super().minimise_model(point, gaps, hessian, tolerance)
        return shift * self.filled, state

    def corrected(self, end: Point, hessian: KnownHessian, state: CorrectiveState) -> Corrected:
        active = self.site.active._replace(weights=end.variables.weights)
        image = self.model.image_of(self.geometry.point(active))
        state = state._replace(cache=self.cache._replace(hessian=hessian))
        return Corrected(active, image, jnp.bool_(False), state)


class _Update(NamedTuple):
    cache: Cache
    is_stale: Array  # for each slot


def _up_to_date(model: Model, geometry: Buffer, active: ActiveSet, cache: Cache) -> Cache:
    centre = cache.hessian.image
    probe = pseudo_random(loss_input(centre).size, geometry.layout.dtype) - 0.5
    fingerprints = geometry.scores(
        active, geometry.gradient(model, probe + 0 * loss_input(centre))
    )[0]
    slots, hessian = jnp.arange(geometry.shape[1]), model.hessian(centre)
    # A fingerprint may round to its old value, so do not rely on it for the newest atom.
    is_stale = (fingerprints != cache.fingerprints) | (slots == active.newest)

    def update(old: _Update) -> _Update:
        slot = first_true(old.is_stale)
        image = jax.tree.map(lambda rows: rows[0], geometry.images(model, active, slot[None]))
        images = jax.tree.map(lambda rows, own: rows.at[slot].set(own), old.cache.images, image)
        product = hessian.hvp(jax.tree.map(jnp.subtract, image, centre))
        row = jnp.sum((loss_input(images) - loss_input(centre)) * product, axis=1)
        gram = old.cache.hessian.entries.at[slot].set(row).at[:, slot].set(row)
        new = Cache(images, KnownHessian(centre, gram), fingerprints)
        return _Update(new, old.is_stale & (slots != slot))

    start = _Update(cache, is_stale & jnp.asarray(active.filled))
    return loop(lambda state: jnp.any(state.is_stale), update, start).cache
