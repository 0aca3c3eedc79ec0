"""Which of two computations a program holds: the one for a CPU, or the one for a GPU or TPU.

A CPU is best at many cheap steps. An accelerator waits for the host at each turn of a loop, so it
needs few turns with much work in each. The platform is known only when a program is lowered, so
both computations are traced, unless the choice has been made already.
"""

import contextlib
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import find_top_trace

from fwjax._support.rare import carrying_needs
from fwjax._support.sharding import in_shard_map, with_common_types

T = TypeVar("T")
_CPU, _ACCELERATOR = "cpu", "accelerator"
_NEW_EMITTERS = "xla_cpu_use_fusion_emitters"
_XLA_FLAGS = os.environ.get("XLA_FLAGS", "")  # a choice that the user has made there stands
_chosen = jax.make_user_context(None)  # JAX keeps the traces for each value apart

with jax.core.eval_context():
    _NO_TRACE = find_top_trace(())


def accelerator_path() -> contextlib.AbstractContextManager:
    """Within this context, solves run the program of a GPU or TPU on any device, a CPU too.

    That tests the program where there is no accelerator. On a CPU it is usually slower. Enter the
    context outside any `jit` or `vmap`.

    >>> with fw.accelerator_path():
    ...     sol = fw.minimize(fw.LeastSquares(jnp.eye(2), [1.0, 0.5]), fw.L1Ball(1.0))
    >>> sol.x.round(4).tolist()
    [0.75, 0.25]
    """
    return _chosen(_ACCELERATOR)


def by_platform(*, cpu: Callable[[], T], accelerator: Callable[[], T]) -> T:
    """The result of the function for the platform that the program is compiled for."""
    if _chosen.value is not None:
        return cpu() if _chosen.value == _CPU else accelerator()
    if in_shard_map():
        cpu, accelerator = with_common_types(cpu, accelerator)

    def run(bodies: list[Callable], start: tuple) -> tuple:
        return lax.platform_dependent(start, cpu=bodies[0], default=bodies[1])

    return carrying_needs(run, [lambda _: cpu(), lambda _: accelerator()], None)


def is_cpu() -> bool:
    """Whether `by_platform` is sure to take its CPU's branch."""
    return _chosen.value == _CPU


def may_be_cpu() -> bool:
    """Whether `by_platform` can take its CPU's branch."""
    return _chosen.value != _ACCELERATOR


def runs_now() -> bool:
    """Whether a compiled function that is called here runs at once, and is not being traced."""
    return find_top_trace(()) is _NO_TRACE


def on_own_devices() -> contextlib.AbstractContextManager:
    """A call that `runs_now` in a process with only CPUs need not trace for an accelerator."""
    only_cpus = runs_now() and _chosen.value is None and jax.default_backend() == "cpu"
    return _chosen(_CPU) if only_cpus else contextlib.nullcontext()


def compiler_options() -> tuple[tuple[str, Any], ...]:
    """For a call that `runs_now`: options with which a solve's many small kernels compile sooner.

    JAX 0.10 still has XLA's older code generator for CPUs, which takes a third less time.
    """
    applies = jax.__version_info__ < (0, 11) and jax.default_backend() == "cpu"
    return ((_NEW_EMITTERS, False),) if applies and _NEW_EMITTERS not in _XLA_FLAGS else ()
