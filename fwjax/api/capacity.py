"""Refuse, before anything is allocated, a request that cannot fit in memory."""

import contextvars
import math
import os
from collections.abc import Callable
from typing import Any

import jax

from fwjax._support.memory_limits import tightest_limit
from fwjax._support.module import PyTree, is_traced
from fwjax._support.precision import given_dtype
from fwjax.problem import Problem

MAX_VARIABLES = 2**30 - 1  # vertices are numbered in int32, two to a variable
COPIES = 4  # a loop holds its state, its update, and vectors of the same size

# The arguments of the call that is being traced. Their tracers do not tell where they are.
_arguments: contextvars.ContextVar[PyTree] = contextvars.ContextVar("arguments", default=())


def minding_placement(solve: Callable) -> Callable:
    """`solve`, whose memory check then looks at the devices that hold its arguments."""

    def call(*arguments: PyTree) -> Any:
        token = _arguments.set(arguments)
        try:
            return solve(*arguments)
        finally:
            _arguments.reset(token)

    return call


def _holders(arguments: PyTree) -> tuple[list, int]:
    """The local devices that may hold the largest argument, and how many devices share it."""
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    data = max(arrays, key=lambda array: array.size, default=None)
    if data is None:
        return jax.local_devices(), 1
    if not is_traced(data):
        return list(data.sharding.addressable_devices), data.sharding.num_devices
    mesh = jax.typeof(data).sharding.mesh
    shared = (size for axis, size in mesh.shape.items() if axis not in mesh.manual_axes)
    return jax.local_devices(), math.prod(shared)


def _free_bytes(device: Any) -> int | None:
    stats = device.memory_stats() or {}
    return stats["bytes_limit"] - stats["bytes_in_use"] if "bytes_limit" in stats else None


def _device_bytes() -> float | None:
    """What is free on the accelerators that hold the data, or None on a CPU."""
    devices, count = _holders(_arguments.get())
    free = [size for size in map(_free_bytes, devices) if size is not None]
    # Where the devices are not known, the emptiest stand in, so that no solve is wrongly refused.
    free = sorted(free)[-count:]
    return count * sum(free) / len(free) if free else None


def _installed_bytes() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return math.inf


def available_bytes() -> float:
    """The memory that a solve may use on its devices together, or infinity if it is unknown."""
    if (free := _device_bytes()) is not None:
        return free
    return min(_installed_bytes(), tightest_limit().size) * jax.process_count()


def refuse_if_too_large(problem: Problem, rows: int) -> None:
    layout, (active, remedies) = problem.layout, problem.geometry.stored_bytes()
    width, smaller = layout.dtype.itemsize, "Use fewer variables" + remedies
    needs = [
        (f"history={rows}", rows * (5 * width + 16), "Ask for fewer rows; a long run is thinned"),
        (f"a dense x of shape {layout.shapes[0]}", layout.size * width, smaller),
        ("the active set", active, smaller),
    ]
    total, available = COPIES * sum(size for _, size, _ in needs), available_bytes()
    if total > available:
        name, size, remedy = max(needs, key=lambda need: need[1])
        given = given_dtype(layout.dtype).itemsize
        if given > 4 and total / 2 <= available:
            remedy += ". Or use float32"
        limit = tightest_limit()
        if _device_bytes() is None and limit.size < min(total, _installed_bytes()):
            remedy += f". Or raise {limit.name}"
        raise MemoryError(
            f"{name} takes {size * given / width / 1e9:.3g} GB, "
            f"and the solve about {total / 1e9:.3g} GB, of {available / 1e9:.3g} GB. {remedy}."
        )
    if layout.size > MAX_VARIABLES:
        raise MemoryError(
            f"x has {layout.size} entries, above the limit of 2^30. Split the problem."
        )
