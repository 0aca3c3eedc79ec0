"""The forms in which `Polytope` takes the bounds on its variables."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from fwjax._support.arrays import as_array, as_real
from fwjax._support.module import is_traced

_AMBIGUOUS = (
    "bounds for 2 variables is read as in linprog, as one (lower, upper) pair for each variable, "
    "and not as two vectors. Say which you mean with a list of tuples, "
    "[(lower0, upper0), (lower1, upper1)], or with scipy.optimize.Bounds(lower, upper)"
)


def as_bounds(given: Any) -> Array:
    """One pair, of shape (2,), or one for each variable, of shape (n, 2)."""
    if hasattr(given, "lb"):  # scipy.optimize.Bounds
        bounds = _from_sides(given.lb, given.ub)
    elif _are_sides(given := _listed(given)):
        bounds = _from_sides(*given)
    else:
        bounds = as_real("bounds", [] if given is None else _without_none(given))
        if bounds.shape == (2, 2) and _may_mean_sides(given, bounds):
            warnings.warn(_AMBIGUOUS, stacklevel=5)
    if bounds.size == 0:
        bounds = np.array([0, np.inf])
    if bounds.size == 2 and bounds.ndim <= 2:
        bounds = bounds.reshape(2)
    elif bounds.ndim != 2 or 2 not in bounds.shape:
        raise ValueError(
            "bounds must be a (lower, upper) pair of numbers or vectors, or one pair for each "
            f"variable, not of shape {bounds.shape}"
        )
    elif bounds.shape[1] != 2:
        bounds = bounds.T
    return as_array("bounds", bounds)


def _listed(value: Any) -> Any:
    """An array that may hold None as a list."""
    return value.tolist() if isinstance(value, np.ndarray) and value.dtype == object else value


def _shape(value: Any) -> tuple[int, ...]:
    return (len(value),) if isinstance(value, list | tuple) else np.shape(value)


def _are_sides(bounds: Any) -> bool:
    """Whether `bounds` is (lower, upper), with a vector in it, and not two Python pairs."""
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        return False
    shapes = set(map(_shape, bounds))
    are_arrays = all(isinstance(side, np.ndarray | Array) for side in bounds)
    return shapes != {()} and (are_arrays or shapes != {(2,)})


def _may_mean_sides(given: Any, pairs: Any) -> bool:
    """Whether two pairs could as well have been meant as two vectors, and as another set."""
    spelled_out = isinstance(given, list | tuple) and all(isinstance(p, tuple) for p in given)
    if spelled_out and isinstance(given, list):
        return False
    like_sides = isinstance(given, tuple) and not spelled_out
    if is_traced(pairs):
        return like_sides
    lower, upper = np.asarray(pairs)
    return lower[1] != upper[0] and (like_sides or (all(lower <= upper) and any(lower < upper)))


def _from_sides(lower: Any, upper: Any) -> Any:
    def side(value: Any, missing: float) -> Any:
        if isinstance(value := _listed(value), list | tuple):
            value = [missing if item is None else item for item in value]
        return as_real("bounds", missing if value is None else value)

    lower, upper = side(lower, -np.inf), side(upper, np.inf)
    if max(lower.ndim, upper.ndim) > 1 or len({lower.shape, upper.shape} - {()}) > 1:
        raise ValueError(
            "bounds must hold numbers or vectors of one length, "
            f"not shapes {lower.shape} and {upper.shape}"
        )
    xp: Any = jnp if is_traced((lower, upper)) else np
    return xp.stack(xp.broadcast_arrays(lower, upper), axis=-1)


def _without_none(bounds: Any) -> Any:
    """Pairs with None replaced by the infinity that it stands for."""
    if not isinstance(bounds := _listed(bounds), list | tuple):
        return bounds
    return [
        (np.inf if place else -np.inf) if item is None else _without_none(item)
        for place, item in enumerate(bounds)
    ]
