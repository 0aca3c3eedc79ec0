"""Polyhedral sets and penalties on x, as one set of bounds and rows with linear costs.

Each is piecewise linear in each entry of x, with at most one kink: the centre of an ℓ1 ball, or the
zero of a penalty. So each entry is cut at its kinks into segments, which add up to it. All is
linear in those, and an entry on a kink has every segment at a bound, so it lies exactly there.
Segments that fill out of order only overstate a convex function, so no minimiser gains by that.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fwjax._support.cholesky import solver_of
from fwjax._support.numerics import dot, epsilon, power_of_two
from fwjax._support.sharding import varying, varying_axes
from fwjax.objectives.matrices import Dense
from fwjax.sets.base import Set
from fwjax.sets.box import Box
from fwjax.sets.polyhedron import Part, Polyhedron
from fwjax.sets.rows import Rows
from fwjax.sets.standard_form import StandardForm
from fwjax.terms.lagrangian import Costs
from fwjax.terms.term import Term

AT_KINK = 8  # in ε: a sum of segments that is so near a kink or a bound lies on it


class Piece(NamedTuple):
    """lower ≤ x ≤ upper, and low ≤ right·(x − center)₊ − left·(center − x)₊ ≤ high in each row.

    Without a centre, left and right are equal. A penalty has one row and no `low` or `high`.
    """

    lower: Array
    upper: Array
    center: Array | None
    left: Array
    right: Array
    low: Array | None
    high: Array | None

    @classmethod
    def of_set(cls, polyhedron: Polyhedron) -> "Piece":
        variables = polyhedron.lower, polyhedron.upper, polyhedron.rows
        ends = np.cumsum([part.size * len(part.signs) for part in polyhedron.parts])[:-1]
        cut = (jnp.split(own, ends, axis=-1) for own in variables)
        parts = zip(*map(_on_entries, polyhedron.parts, *cut), strict=True)
        lower, upper, center, left, right = (jnp.concatenate(own, axis=-1) for own in parts)
        has_kink = any(part.center is not None for part in polyhedron.parts)
        low, high = polyhedron.totals - polyhedron.widths, polyhedron.totals
        return cls(lower, upper, center if has_kink else None, left, right, low, high)

    @classmethod
    def of_rows(cls, term: Term, origin: Array) -> "Piece":
        """For an affine term with a box."""
        offset, pull_back = jax.vjp(term.at, origin)
        if term.function is None and isinstance(term.matrix, Dense):
            rows, offset = term.matrix.whole(), jnp.zeros_like(offset)
        else:
            units = varying(jnp.eye(len(offset), dtype=offset.dtype), varying_axes(offset))
            (rows,) = jax.vmap(pull_back)(units)
        low, high = term.bounds()
        return cls(
            origin - jnp.inf, origin + jnp.inf, None, rows, rows, low - offset, high - offset
        )

    @classmethod
    def of_penalty(cls, term: Term, origin: Array) -> "Piece":
        left, right = term.bounds()
        return cls(origin - jnp.inf, origin + jnp.inf, origin, left[None], right[None], None, None)


def _on_entries(part: Part, lower: Array, upper: Array, rows: Array) -> tuple:
    if part.center is None:
        return lower, upper, jnp.zeros_like(lower), rows, rows
    (rise, fall), (right, left) = jnp.split(upper, 2), jnp.split(rows, 2, axis=1)
    return part.center - fall, part.center + rise, part.center, -left, right


def _is_near(x: Array, point: Array) -> Array:
    return (abs(x - point) <= AT_KINK * epsilon(x) * abs(point)) & jnp.isfinite(point)


class Stack:
    def __init__(self, pieces: list[Piece]) -> None:
        self.pieces = pieces
        self.lower = jnp.max(jnp.stack([piece.lower for piece in pieces]), axis=0)
        self.upper = jnp.min(jnp.stack([piece.upper for piece in pieces]), axis=0)
        self.kinks: list[Array] = []
        for kink in (self._inside(p.center) for p in pieces if p.center is not None):
            for place, other in enumerate(self.kinks):  # an insertion sort of each entry's
                self.kinks[place], kink = jnp.minimum(other, kink), jnp.maximum(other, kink)
            self.kinks.append(kink)
        self.copies = len(self.kinks) + 1
        self.polyhedron, self._signs = self._polyhedron()

    def is_well_formed(self) -> Array:
        own = self.polyhedron
        return jnp.all(jnp.isfinite(own.rows)) & ~jnp.any(jnp.isnan(own.widths))

    def _inside(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper)

    def segments(self, x: Array) -> Array:
        """The first is x up to its lowest kink, and each other the length that it covers."""
        x, ends = self._inside(x), [*self.kinks, self.upper]
        later = (jnp.clip(x - a, 0, b - a) for a, b in zip(ends, ends[1:], strict=False))
        return jnp.concatenate([jnp.minimum(x, ends[0]), *later])

    def point(self, segments: Array) -> Array:
        x = jnp.sum(segments.reshape(self.copies, -1), axis=0)
        for point in [*self.kinks, self.lower, self.upper] if self.kinks else []:
            x = jnp.where(_is_near(x, point), point, x)
        return self._inside(x)

    def _linear(self, piece: Piece) -> tuple[Array, Array]:
        """Its rows as coefficients of the segments, and constants."""
        if piece.center is None:
            return jnp.tile(piece.left, self.copies), jnp.zeros_like(piece.left[:, 0])
        kink, lowest = self._inside(piece.center), self.kinks[0]
        later = (jnp.where(start >= kink, piece.right, piece.left) for start in self.kinks)
        # Only a centre below the bounds lies below the lowest kink.
        beyond = dot(piece.right - piece.left, jnp.maximum(lowest - piece.center, 0))
        return jnp.hstack([piece.left, *later]), beyond - dot(piece.left, piece.center)

    def _polyhedron(self) -> tuple[Polyhedron, Array]:
        sets = [piece for piece in self.pieces if piece.high is not None]
        rows, constants = map(jnp.concatenate, zip(*map(self._linear, sets), strict=True))
        low = jnp.concatenate([piece.low for piece in sets]) - constants  # type: ignore[misc]
        high = jnp.concatenate([piece.high for piece in sets]) - constants  # type: ignore[misc]
        # A row is measured from its limit that is nearer to zero, which keeps the most digits.
        signs = jnp.where(abs(low) < abs(high), -1, 1) * (jnp.isfinite(low) | jnp.isfinite(high))
        totals = jnp.where(signs < 0, -low, jnp.where(signs > 0, high, 1))
        ends = [*self.kinks, self.upper]
        lengths = [b - a for a, b in zip(ends, ends[1:], strict=False)]
        lower = jnp.concatenate([self.lower, *map(jnp.zeros_like, lengths)])
        upper = jnp.concatenate([ends[0], *lengths])
        parts = (Part(lower.size),)
        return Polyhedron(lower, upper, signs[:, None] * rows, totals, high - low, parts), signs

    def domain(self, may_be_open: bool) -> Set:
        own = self.polyhedron
        if not len(own.rows):
            return Box(own.lower, own.upper)
        return Rows(own.lower, own.upper, own.rows, own.totals, own.widths, may_be_open)

    def costs(self) -> Costs | None:
        linear = [self._linear(piece) for piece in self.pieces if piece.high is None]
        if not linear:
            return None
        slopes, constants = map(jnp.concatenate, zip(*linear, strict=True))
        return Costs(jnp.sum(slopes, axis=0), jnp.sum(constants))

    def with_zeros(self, x: Array) -> tuple[Array, Array]:
        """A point of the set near x that keeps its zeros, and whether there is one."""
        own, segments = self.polyhedron, self.segments(x)
        is_zero = jnp.tile(x == 0, self.copies)
        lower, upper = (jnp.where(is_zero, segments, end) for end in (own.lower, own.upper))
        form = StandardForm.of(dataclasses.replace(own, lower=lower, upper=upper))
        segments = form.feasible(segments)
        return self.point(segments), form.meets_rows(segments)

    def multipliers(self, segments: Array, slopes: Array) -> list[tuple[Array, Array, Array]]:
        """For each piece: those of its rows, those of its bounds, and its whole normal at x.

        `slopes` is the gradient in x of all that is not in the stack.
        """
        x, prices = self.point(segments), self._prices(segments, slopes)
        intervals, of_rows = [], []
        for piece in self.pieces:
            count = 0 if piece.high is None else len(piece.high)
            own = jnp.ones_like(x, shape=1) if piece.high is None else prices[:count]
            prices = prices[count:]
            of_rows.append(own)
            intervals += _subgradients(piece, own, x)
        # Where several pieces have a kink or a bound, each in turn takes what it can.
        shares = [jnp.clip(0, *interval) for interval in intervals]
        remainder = -slopes - sum(shares)
        for place, interval in enumerate(intervals):
            share = jnp.clip(shares[place] + remainder, *interval)
            remainder, shares[place] = remainder - (share - shares[place]), share
        triples = zip(of_rows, shares[::2], shares[1::2], strict=True)
        return [(rows, bounds, linear + bounds) for rows, linear, bounds in triples]

    def _prices(self, segments: Array, slopes: Array) -> Array:
        """The rows' multipliers, from a linear program on a part of the set around x."""
        own, extent, costs = self.polyhedron, jnp.max(abs(segments)), self.costs()
        if not len(own.rows):
            return own.totals
        reach = jnp.where(extent > 0, extent, 1)
        lower, upper = (
            jnp.maximum(own.lower, segments - reach),
            jnp.minimum(own.upper, segments + reach),
        )
        form = StandardForm.of(dataclasses.replace(own, lower=lower, upper=upper))
        slopes = jnp.tile(slopes, self.copies) + (0 if costs is None else costs.slopes)
        here = form.position(segments)
        # The rows explain nearly all of these slopes. What is left must not drown in rounding.
        slopes, on_face = form.padded(slopes), form.rows * here.is_free
        gram = dot(on_face, on_face.T)
        ridge = jnp.where(gram.diagonal() > 0, epsilon(gram) ** 0.75 * gram.diagonal(), 1)
        fitted = solver_of(gram + jnp.diag(ridge))(dot(on_face, slopes))
        prices = -fitted - form.best_shift(here, slopes - dot(fitted, form.rows)).multipliers
        prices = jnp.where(own.widths == jnp.inf, jnp.maximum(prices, 0), prices)
        return self._signs * prices / power_of_two(jnp.max(abs(own.rows), axis=1))


def _subgradients(piece: Piece, prices: Array, x: Array) -> list[tuple[Array, Array]]:
    """The intervals that its rows, and its bounds, can add to the slope of each entry."""
    left, right = dot(prices, piece.left), dot(prices, piece.right)
    if piece.center is not None:
        left, right = (
            jnp.where(x > piece.center, right, left),
            jnp.where(x < piece.center, left, right),
        )
    at_lower = (x <= piece.lower) | _is_near(x, piece.lower)
    at_upper = (x >= piece.upper) | _is_near(x, piece.upper)
    zeros = jnp.zeros_like(x)
    return [
        (left, right),
        (jnp.where(at_lower, -jnp.inf, zeros), jnp.where(at_upper, jnp.inf, zeros)),
    ]
