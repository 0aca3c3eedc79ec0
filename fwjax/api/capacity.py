"""Refuse, before anything is allocated, a request that cannot fit in memory."""

import math
import os

import jax

from fwjax._support.memory_limits import tightest_limit
from fwjax.active_set.buffer import BufferStore, atom_shapes
from fwjax.problem import Problem

MAX_VARIABLES = 2**30 - 1  # vertices are numbered in int32, two to a variable
COPIES = 4  # a loop holds its state, its update, and vectors of the same size


def _device_bytes() -> float | None:
    """The memory of all accelerators together, or None on a CPU."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    return limit * jax.device_count() if limit else None


def _installed_bytes() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return math.inf


def available_bytes() -> float:
    """The memory that a solve may use on all devices together, or infinity if it is unknown."""
    return _device_bytes() or min(_installed_bytes(), tightest_limit().size) * jax.process_count()


def refuse_if_too_large(problem: Problem, rows: int) -> None:
    layout, store = problem.layout, problem.stored_as
    width = layout.dtype.itemsize
    active = math.prod(store.shape) * width
    if isinstance(store, BufferStore):
        atom = jax.tree.leaves(atom_shapes(problem.domain, layout))
        active += store.shape[1] * sum(leaf.size * leaf.dtype.itemsize for leaf in atom)
    smaller = "Use fewer variables"
    no_atoms = ", or FrankWolfe(), which stores no atoms"
    has_atoms = store.caches_oracle and store.shape[1] > 2
    if isinstance(store, BufferStore) and store.atoms.rank_one:
        smaller += ", or x0=fw.LowRank(left, right) with MatrixCompletion"
    needs = [
        (f"history={rows}", rows * (5 * width + 16), "Ask for fewer rows; a long run is thinned"),
        (f"a dense x of shape {layout.shapes[0]}", layout.size * width, smaller),
        ("the active set", active, smaller + no_atoms if has_atoms else smaller),
    ]
    total, available = COPIES * sum(size for _, size, _ in needs), available_bytes()
    if total > available:
        name, size, remedy = max(needs, key=lambda need: need[1])
        if width > 4 and total / 2 <= available:
            remedy += ". Or use float32"
        limit = tightest_limit()
        if _device_bytes() is None and limit.size < min(total, _installed_bytes()):
            remedy += f". Or raise {limit.name}"
        raise MemoryError(
            f"{name} takes {size / 1e9:.3g} GB, and the solve about {total / 1e9:.3g} GB, "
            f"of {available / 1e9:.3g} GB. {remedy}."
        )
    if layout.size > MAX_VARIABLES:
        raise MemoryError(
            f"x has {layout.size} entries, above the limit of 2^30. Split the problem."
        )
