"""A matrix x as thin factors, for a solve that starts from a `LowRank`.

The solver's flat vector then holds only the entries of the matrix that f reads. So the stopping
rule works as it does elsewhere, and in matrix completion nothing has the size of the whole matrix.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import when
from fwjax._support.layout import Layout
from fwjax._support.module import PyTree, cast, static
from fwjax._support.numerics import dot, finite_or_zero
from fwjax._support.sharding import varying
from fwjax._support.sparse import SparseMatrix, entries_of_product
from fwjax.geometry.active_set import ActiveSet
from fwjax.geometry.base import Earlier, OracleResult, PointGeometry, Start
from fwjax.geometry.subproblems.base import Site, Subproblem
from fwjax.geometry.subproblems.factored import ProjectedFactors
from fwjax.geometry.working_set import WorkingSet
from fwjax.objectives.matrices import Sampling
from fwjax.sets.base import Query, RankOne, Set
from fwjax.sets.low_rank import LowRank
from fwjax.sets.subspace import Factors, Products, Spectrum, random_block

SPARE_COLUMNS = 4  # at least, in which the factors look for new directions


class Entries(Set):
    """The `sampling` of the matrices in a set with rank-one atoms; all entries if that is None."""

    ball: Any
    sampling: Sampling | None
    shape: tuple[int, int] = static()
    width: int = static()  # the highest rank allowed

    @property
    def spectrum(self) -> Spectrum:
        return self.ball._spectrum()

    def of_product(self, left: Array, right: Array) -> Array:
        """The entries of `left @ right.T`."""
        if self.sampling is None:
            return dot(left, right.T).ravel()
        return entries_of_product(left, right, self.sampling.rows, self.sampling.cols)

    def as_matrix(self, vector: Array) -> Array | SparseMatrix:
        if self.sampling is None:
            return vector.reshape(self.shape)
        return self.sampling.scattered(vector)


class FactoredAtoms(NamedTuple):
    factors: Factors  # of x. The spare columns come last, and have the value zero.
    vertex: RankOne  # the oracle's last answer


class Factored(PointGeometry):
    caches_oracle = True
    estimates_error = True
    holds_any_point = False
    domain: Entries

    def __init__(self, domain: Entries, layout: Layout) -> None:
        super().__init__(domain, layout)
        self.atoms, self.spectrum = domain.ball._atoms(), domain.spectrum
        self.width = min(domain.width, *domain.shape)
        self.columns = min(self.width + max(self.width // 4, SPARE_COLUMNS), *domain.shape)

    def projected(self, factors: Factors) -> Factors:
        """The nearest matrix of the set whose rank is within the width."""
        values = self.spectrum.project(factors.values[: self.width])
        return factors._replace(values=jnp.pad(values, (0, self.columns - self.width)))

    def entries(self, factors: Factors) -> Array:
        left, values, right = (part[..., : self.width] for part in factors)
        return self.domain.of_product(left * values, right)

    def at(self, factors: Factors, vertex: RankOne) -> ActiveSet:
        weights = jnp.zeros_like(factors.values, shape=self.shape).at[0, 0].set(1)
        return ActiveSet(weights, self.entries(factors), FactoredAtoms(factors, vertex))

    def start(self, x0: PyTree) -> Start:
        active = self.from_low_rank(varying(cast(x0, self.layout.dtype), self.layout.axes))
        return Start(self.point(active), active, True, True, jnp.int32(0))

    def inherited(self, earlier: Earlier) -> Start:
        return self.start(earlier.x)

    def restrict(self, site: Site, working: WorkingSet | None) -> Subproblem:
        return ProjectedFactors(site, self)

    def from_low_rank(self, x: LowRank) -> ActiveSet:
        # Products with as many random vectors as x has columns reveal its whole range.
        block = random_block(x.shape[1], min(max(self.columns, x.left.shape[1]), *x.shape), x.left)
        found = self.spectrum.leading(Products.of_factors(x.left, x.right), block)
        factors = self.projected(Factors(*(part[..., : self.columns] for part in found)))
        return self.at(factors, RankOne(0 * factors.left[:, 0], 0 * factors.right[:, 0]))

    def x_of(self, active: ActiveSet) -> LowRank:
        left, values, right = (part[..., : self.width] for part in active.atoms.factors)
        padding = (0, 0), (0, self.domain.width - self.width)
        return LowRank(jnp.pad(left * values, padding), jnp.pad(right * (values > 0), padding))

    def _find(self, active: ActiveSet, costs: Array, query: Query) -> tuple[RankOne, Array]:
        """Call the oracle, but never on NaN, which could hang it."""
        query = query._replace(hint=active.atoms.vertex)
        direction = self.domain.as_matrix(jnp.where(jnp.any(costs != 0), costs, 1))
        return when(
            jnp.all(jnp.isfinite(costs)),
            lambda _: self.atoms.find(direction, query),
            (query.hint, jnp.full_like(costs[0], jnp.nan)),
        )

    def _expand(self, atom: RankOne) -> Array:
        sampling = self.domain.sampling
        return jnp.outer(*atom).ravel() if sampling is None else sampling.times_rank_one(*atom)

    def vertex(self, active: ActiveSet) -> Array:
        return self._expand(active.atoms.vertex)

    def scores(self, active: ActiveSet, gradient: Array) -> Array:
        points = self.point(active), self.vertex(active)
        return jnp.stack([dot(gradient, point) for point in points])[None]

    def call_oracle(self, active: ActiveSet, gradient: Array, query: Query) -> OracleResult:
        atom, error = self._find(active, gradient, query)
        atom = jax.tree.map(finite_or_zero, atom)
        active = active._replace(atoms=active.atoms._replace(vertex=atom))
        scores = self.scores(active, gradient)
        error = jnp.maximum(error - jnp.maximum(scores[0, 1] - scores[0, 0], 0), 0)
        return OracleResult(active, scores, jnp.ones(1, jnp.int32), error, jnp.bool_(True))

    def best_point(self, active: ActiveSet, costs: Array, query: Query) -> tuple[Array, Array]:
        atom, error = self._find(active, costs, query)
        return self._expand(atom), error
