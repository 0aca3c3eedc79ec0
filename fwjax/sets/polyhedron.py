"""A set as bounds on variables and a few linear rows, which is what the default method works on."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag


class Part(NamedTuple):
    """Consecutive entries of x, and their variables.

    Each entry is one variable, unless the part has a `center`. Then it has two, its distances above
    and below the centre, which makes an ℓ1 norm a linear row.
    """

    size: int
    center: Array | None = None

    @property
    def signs(self) -> tuple[int, ...]:
        return (1,) if self.center is None else (1, -1)


@dataclasses.dataclass(frozen=True)
class Polyhedron:
    """{w : lower ≤ w ≤ upper, totals − widths ≤ rows @ w ≤ totals}."""

    lower: Array
    upper: Array
    rows: Array
    totals: Array
    widths: Any  # zero for an equality, and infinite for a one-sided row
    parts: tuple[Part, ...]
    may_be_open: bool = False  # the rows may leave some bounds infinite

    @classmethod
    def of_box(cls, lower: Array, upper: Array) -> "Polyhedron":
        rows, totals = jnp.zeros((0, lower.size), lower.dtype), jnp.zeros(0, lower.dtype)
        return cls(lower, upper, rows, totals, totals, (Part(lower.size),))

    @classmethod
    def of_sum(cls, lower: Array, upper: Array, total: Any, equal: bool) -> "Polyhedron":
        """The points of a box whose sum equals `total`, or is at most that."""
        rows, totals = jnp.ones_like(lower)[None], jnp.full(1, total, lower.dtype)
        return cls(
            lower,
            upper,
            rows,
            totals,
            jnp.full_like(totals, 0 if equal else np.inf),
            (Part(lower.size),),
        )

    @classmethod
    def of_ball(cls, center: Array, weights: Array, radius: Any, cap: Array) -> "Polyhedron":
        """{x : Σ weights·|x − center| ≤ radius, |x − center| ≤ cap}."""
        upper, totals = jnp.tile(cap, 2), jnp.full(1, radius, cap.dtype)
        rows, parts = jnp.tile(weights, 2)[None], (Part(center.size, center),)
        return cls(jnp.zeros_like(upper), upper, rows, totals, jnp.full_like(totals, np.inf), parts)

    @classmethod
    def of_product(cls, factors: Sequence["Polyhedron"]) -> "Polyhedron":
        return cls(
            lower=jnp.concatenate([factor.lower for factor in factors]),
            upper=jnp.concatenate([factor.upper for factor in factors]),
            rows=block_diag(*(factor.rows for factor in factors)),
            totals=jnp.concatenate([factor.totals for factor in factors]),
            widths=jnp.concatenate([factor.widths for factor in factors]),
            parts=tuple(part for factor in factors for part in factor.parts),
            may_be_open=any(factor.may_be_open for factor in factors),
        )

    def _by_part(self, vector: Array) -> list[tuple[Part, Array]]:
        """A vector shaped like x, cut into the parts."""
        ends = np.cumsum([part.size for part in self.parts])[:-1]
        return list(zip(self.parts, jnp.split(vector, ends), strict=True))

    def variables(self, x: Array) -> Array:
        """The variables of the flat point x."""
        return jnp.concatenate(
            [
                own if part.center is None else jnp.maximum(sign * (own - part.center), 0)
                for part, own in self._by_part(x)
                for sign in part.signs
            ]
        )

    def spread(self, values: Array, signed: bool = True) -> Array:
        """For each variable, the value at its entry of x. If `signed`, that is the chain rule."""
        parts = self._by_part(values)
        return jnp.concatenate([own * sign**signed for part, own in parts for sign in part.signs])

    def displacement(self, shift: Array) -> Array:
        """How x moves when the variables move by `shift`. Entries after theirs are ignored."""
        ends = np.cumsum([part.size * len(part.signs) for part in self.parts])
        pieces = zip(self.parts, jnp.split(shift, ends), strict=False)
        return jnp.concatenate(
            [w if p.center is None else w[: p.size] - w[p.size :] for p, w in pieces]
        )

    def point(self, variables: Array) -> Array:
        """The flat x that has these variables."""
        parts = self._by_part(self.displacement(variables))
        return jnp.concatenate([own if p.center is None else p.center + own for p, own in parts])

    def axes(self) -> tuple[Array, Array]:
        """For each variable, the entry of x that it moves, and the sign with which it does."""
        entries = jnp.arange(sum(part.size for part in self.parts), dtype=jnp.int32)
        return self.spread(entries, signed=False), self.spread(jnp.ones_like(entries))
