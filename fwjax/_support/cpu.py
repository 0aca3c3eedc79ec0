"""Ways to run the same computation faster on a single CPU device. None changes a result.

None reaches the program of an accelerator. They are also off where the CPU is split into several
devices, as they would force sharded arrays onto one.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from fwjax._support.batching import batch_first, in_axes
from fwjax._support.control import repeat
from fwjax._support.hoist import hoist
from fwjax._support.platforms import by_platform, may_be_cpu
from fwjax._support.rare import omissions

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:  # it is experimental, and only saves time
    set_xla_metadata = None  # type: ignore[assignment]

T = TypeVar("T")
ROWS_AT_ONCE = 8
GROUP = 2**16  # how many numbers the largest array of a group of instances may hold
MIN_GROUP = 256  # instances


def on_single_cpu(special: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """`special()` in a program for a single CPU device, and `otherwise()` in any other."""
    return by_platform(cpu=special, accelerator=otherwise) if _may_be_single_cpu() else otherwise()


def is_single_cpu() -> bool:
    """Whether the process computes on a single CPU device, and by the CPU's program."""
    return _may_be_single_cpu() and jax.default_backend() == "cpu"


def _may_be_single_cpu() -> bool:
    return may_be_cpu() and (jax.default_backend() != "cpu" or jax.device_count() == 1)


def sequential_vmap(function: Callable, *, unless_shared: bool = False) -> Callable:
    """`function`, for which `vmap` is a loop: each instance stays in cache and stops by itself.

    With `unless_shared` it is a loop only if each instance has a matrix of its own, of at least
    32 × 32. Instances that share their data are faster together, as their products become one.
    They run in groups that fit the cache.
    """

    @custom_vmap
    def looped(hoisted: Callable, args: tuple) -> Any:
        return hoisted(*args)

    @looped.def_vmap
    def _(size: int, batched: Any, *inputs: Any) -> tuple[Any, Any]:
        batched = tuple(batched)

        def instance(place: Array) -> Any:
            def pick(varies: bool, leaf: Array) -> Array:
                return lax.dynamic_index_in_dim(leaf, place, 0, False) if varies else leaf

            return looped(*jax.tree.map(pick, batched, inputs))

        def is_own_matrix(varies: bool, leaf: Array) -> bool:
            return varies and leaf.ndim == 3 and min(leaf.shape[1:]) >= 32

        own = any(jax.tree.leaves(jax.tree.map(is_own_matrix, batched, inputs)))
        together = jax.vmap(looped.fun, in_axes(batched))
        sizes = jax.tree.map(lambda varies, leaf: varies * leaf.size, batched, inputs)
        groups = min(max(jax.tree.leaves(sizes)) // GROUP, size // MIN_GROUP)
        if size > 0 and (own or not unless_shared):
            in_parts = functools.partial(lax.map, instance, np.arange(size, dtype=np.uint32))
        elif groups > 1:
            # Batching a solve takes a second, so the results' shapes come from one instance.
            one = jax.eval_shape(instance, np.uint32(0))
            empty = jax.tree.map(lambda s: jnp.zeros((size, *s.shape), s.dtype), one)
            in_parts = functools.partial(_in_groups, together, batched, inputs, empty, groups)
        else:
            return batch_first(together(*inputs))
        return batch_first(on_single_cpu(in_parts, lambda: together(*inputs)))

    def run(*args: Any) -> Any:
        if omissions() is not None or not _may_be_single_cpu():  # a direct call has no batch
            return function(*args)
        hoisted = hoist(function, *args)
        # `checkify` cannot see into a `custom_vmap`, and a collective needs the whole batch.
        return hoisted(*args) if hoisted.jaxpr.effects else looped(hoisted, args)

    return run


def _in_groups(together: Callable, batched: tuple, inputs: tuple, empty: Any, groups: int) -> Any:
    """`together(*inputs)`, on one of so many parts of the batch after another."""
    length = -(-len(jax.tree.leaves(empty)[0]) // groups)

    def add_group(number: Array, results: Any) -> Any:
        # The last group overlaps the one before, as a slice stays within its array.
        def part(varies: bool, leaf: Array) -> Array:
            return lax.dynamic_slice_in_dim(leaf, number * length, length) if varies else leaf

        def written(whole: Array, own: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(whole, own, number * length, 0)

        return jax.tree.map(written, results, together(*jax.tree.map(part, batched, inputs)))

    return repeat(groups, add_group, empty)


def one_kernel(function: Callable) -> Callable:
    """`function`, a loop over short vectors, compiled as a single kernel: eight times faster.

    This sets a tag that is internal to XLA. From JAX 0.11 on, XLA tags such loops by itself; in JAX
    0.10 it tags only those whose data is below a kilobyte. Tags cannot be nested, so XLA must not
    tag anything inside or around the function: its vectors must have at least 32 entries, and any
    loop around it must also contain a LAPACK call.
    """
    if jax.__version_info__ >= (0, 11) or set_xla_metadata is None:
        return function
    compiled = jax.jit(function)

    @custom_vmap
    def tagged(*args: Any) -> Any:
        return set_xla_metadata(compiled(*args), xla_cpu_small_call="true", inlineable="false")

    @tagged.def_vmap
    def _(size: int, batched: Any, *args: Any) -> tuple[Any, Any]:
        return batch_first(jax.vmap(compiled, in_axes(batched))(*args))

    @functools.wraps(function)
    def run(*args: Any) -> Any:
        return on_single_cpu(lambda: tagged(*args), lambda: compiled(*args))

    return run
