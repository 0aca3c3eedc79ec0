"""Solvers for the model of a Newton step: a quadratic, minimised over a part of the set.

- Given the matrix, `dense` solves on bounds and rows. Its back ends are `one_row`,
  `reduced_gradient`, `block_pivoting` and `interior_point`. Where rounding spoils the matrix,
  `square_root` refines it or `ridge` adds to it.
- Given only products with the matrix, `matrix_free` solves on bounds and rows.
- Given a projection, `accelerated` needs only products, and `semismooth` takes the matrix.
"""
