"""Frank-Wolfe solvers in JAX: compiled, batched, differentiable and certified."""

from fwjax.sets.base import Set
from fwjax.sets.box import Box
from fwjax.sets.hull import ConvexHull
from fwjax.sets.oracle import Oracle
from fwjax.sets.simplex import L1Ball, Simplex, SubSimplex

__all__ = ["Box", "ConvexHull", "L1Ball", "Oracle", "Set", "Simplex", "SubSimplex"]
