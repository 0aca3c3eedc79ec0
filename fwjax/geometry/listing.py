"""An active set spelled out as points and their weights, on the host."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fwjax._support.carried import restored, set_aside
from fwjax._support.layout import Layout, flatten
from fwjax._support.module import PyTree, cast
from fwjax.geometry.active_set import ActiveSet, one_hot
from fwjax.geometry.base import Geometry
from fwjax.geometry.buffer import Buffer
from fwjax.geometry.decomposition import vertices_of
from fwjax.geometry.numbered import Numbered
from fwjax.sets.algorithms.vertex_search import coupled
from fwjax.sets.low_rank import LowRank
from fwjax.sets.product import as_set
from fwjax.sets.rank_one import RankOneSet


def listed(active: ActiveSet | None, domain: PyTree, x: PyTree) -> tuple[Array, PyTree]:
    """The positive weights and their points, stacked, for a solution `x` on `domain`."""
    if active is not None and active.weights.ndim != 2:
        raise ValueError("decomposition takes one solution; index the batch with jax.tree.map")
    if active is not None and isinstance(x, LowRank):
        return _of_factors(active, domain, x)
    x = set_aside(x)
    layout = Layout.of(x, flatten(x).dtype)
    domain = cast(as_set(domain), layout.dtype)._bind(layout.zeros())
    numbering = domain._numbering(layout.zeros())
    geometry: Geometry = (
        Buffer(domain, layout, 2 if active is None else active.weights.shape[1])
        if numbering is None
        else Numbered(domain, layout, numbering)
    )
    if active is None:
        active = geometry.from_point(flatten(x))[0]
    weights = np.asarray(active.weights)
    if geometry.shape != weights.shape:
        raise ValueError("domain is not the set that this solution was found on")

    open_ends = domain._open_ends(layout.zeros())
    if open_ends is not None and open_ends.exist:
        raise ValueError("an unbounded set has no decomposition into vertices")
    if numbering is None and weights[0, 0] == 1:  # the buffer holds x itself, and no vertices
        found: tuple | None = None
        if (polyhedron := domain._polyhedron(layout.zeros())) is not None:
            if not jnp.all(polyhedron.upper - polyhedron.lower < jnp.inf):
                raise ValueError("an unbounded set has no decomposition into vertices")
            found = vertices_of(polyhedron, flatten(x))
        elif domain._projector(layout.zeros()) is not None:
            found = domain._extreme_points(x)
        if found is not None:
            own_weights, points = (jnp.asarray(part, layout.dtype) for part in found)
            return own_weights, restored(jax.vmap(layout.unflatten)(points))

    if len(weights) == 1:
        index = np.flatnonzero(weights[0])[:, None]
        shares = weights[0, index[:, 0]]
    else:
        shares, index = coupled(weights)

    def point(vertex: Array) -> PyTree:
        if numbering is not None:
            return layout.unflatten(numbering.combine(one_hot(vertex, active.weights)))
        return layout.unflatten(geometry.displacement(active, one_hot(vertex, active.weights)))

    return jnp.asarray(shares, layout.dtype), restored(jax.vmap(point)(jnp.asarray(index)))


def _of_factors(active: ActiveSet, domain: PyTree, x: LowRank) -> tuple[Array, LowRank]:
    if not isinstance(domain, RankOneSet):
        raise ValueError("domain is not the set that this solution was found on")
    spectrum = cast(domain, x.left.dtype)._spectrum()
    shares, left, right = spectrum.extreme_points(active.atoms.factors)
    return jnp.asarray(shares, left.dtype), x._replace(left=left[..., None], right=right[..., None])
