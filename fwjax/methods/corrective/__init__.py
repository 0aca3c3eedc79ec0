"""The fully corrective method, which is the default.

After each call of the oracle it minimises f over the convex hull of many atoms at once:

- `method` chooses the atoms: all of them, or a `working_set`.
- `subproblems` presents f as a function of those atoms' weights.
- `newton` lowers that function by Newton steps, until the `inner_tolerance` is met.
- Each Newton step minimises a quadratic over a simplex of weights. `gram` does so given the whole
  Hessian in the weights, and `matrix_free` given only products with it.
- `projected` takes over from stored atoms where these cannot resolve badly scaled variables.
"""

from fwjax.methods.corrective.method import FullyCorrective

__all__ = ["FullyCorrective"]
