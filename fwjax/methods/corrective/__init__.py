"""The fully corrective method, which is the default.

After each call of the oracle it takes Newton steps in many variables at once. On a set of atoms
those are the atoms' weights:

- `method` chooses the atoms: all of them, or a `working_set`.
- `subproblems` presents f as a function of those atoms' weights.
- `newton` lowers that function by Newton steps, until the `inner_tolerance` is met.
- For a large buffer of atoms, `cached` keeps the subproblem between steps, and `overflow` takes
  over where the buffer is too small.

On a set of bounds and a few rows, `polyhedral` does the same in the `working_variables`.

On a set that can project, `projected` takes a Newton step on x itself by `accelerated` gradient
steps, and `factored` on the factors of x. `buffered` chooses between that and the atoms.

On atoms and on bounds, a Newton step minimises a quadratic under `constraints` (bounds and rows):

- Given only products with the Hessian, `matrix_free` does so.
- Given the whole Hessian, cheap steps find the face and Cholesky's method solves on it. That is
  `reduced_gradient`, or `gram` for a single simplex. With one row the cheap steps are `pairwise`.
- Where rounding spoils that matrix, `square_root` refines it. If the matrix is shared, or the
  origin is among the atoms, `ridge` adds to it instead.
- `dense_program` lets another method go first: `interior_point` on an accelerator, and on a CPU
  `block_pivoting` for a large batch of tiny problems.
"""
