"""Counts what an accelerator would do in one run of a function: its waits and the bytes it reads.

A wait is a turn or a branch, whose condition the host must read. A turn is a test of a loop's
condition, a step of a `scan` or a call to the host. The function's jaxpr is run again with a
counter in each loop, so the figures depend on the program and the data, and not on the machine.
"""

import collections
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal

import fwjax as fw
from fwjax._support.platforms import compiler_options

CONTROL = "control.py", "rare.py"  # every loop passes through these
MAX_LOOPS = 1024
# Each of these reads its operands from memory. Most other operations are fused into one of them.
READERS = ("dot_general", "reduce", "argm", "cholesky", "triangular_solve", "sort", "top_k")
READERS += ("eigh", "svd", "qr", "cum")


class Count(NamedTuple):
    by_loop: collections.Counter  # the turns, by the file in which each loop is written
    branches: int
    bytes_read: float

    @property
    def turns(self) -> int:
        return self.by_loop.total()

    @property
    def waits(self) -> int:
        return self.turns + self.branches


def count(function: Callable, *args: Any) -> tuple[Any, Count]:
    """`function(*args)` on the accelerator's path, and its `Count`."""
    with fw.accelerator_path():
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    names: list[str] = []

    @partial(jax.jit, compiler_options=dict(compiler_options()))
    def run(constants: list, leaves: list) -> tuple:
        counter = _Counter(names)
        results = counter.call(traced.jaxpr, leaves, constants)
        return results, counter.turns[...], counter.branches[...], counter.bytes_read[...]

    inputs = jax.device_put((traced.consts, jax.tree.leaves(args)))
    with jax.enable_x64(True):  # for the float64 inside a float32 solve
        results, turns, branches, bytes_read = jax.device_get(run(*inputs))
    by_loop: collections.Counter = collections.Counter()
    for name, own in zip(names, turns.tolist(), strict=False):
        by_loop[name] += own
    return jax.tree.structure(shapes).unflatten(results), Count(
        +by_loop, int(branches), float(bytes_read)
    )


class _Counter:
    """An interpreter of jaxprs. A method with the name of a primitive runs that primitive."""

    def __init__(self, names: list[str]) -> None:
        self.names = names
        self.turns = jax.new_ref(jnp.zeros(MAX_LOOPS, jnp.int32))
        self.branches = jax.new_ref(jnp.int32(0))
        self.bytes_read = jax.new_ref(jnp.float32(0))

    def call(self, jaxpr: Any, inputs: Sequence, constants: Sequence = ()) -> list:
        constants = getattr(jaxpr, "consts", None) or constants
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *inputs), strict=True))

        def values(variables: Sequence) -> list:
            return [
                jnp.asarray(v.val, v.aval.dtype) if isinstance(v, Literal) else known[v]
                for v in variables
            ]

        readers = (eqn for eqn in jaxpr.eqns if eqn.primitive.name.startswith(READERS))
        if size := sum(v.aval.size * v.aval.dtype.itemsize for e in readers for v in e.invars):
            self.bytes_read[...] += float(size)
        for eqn in jaxpr.eqns:
            run = getattr(self, f"run_{eqn.primitive.name}", self.run_other)
            known.update(zip(eqn.outvars, run(eqn, values(eqn.invars)), strict=True))
        return values(jaxpr.outvars)

    def _new_counter(self, eqn: Any) -> Callable[[], None]:
        frames = eqn.source_info.traceback.frames if eqn.source_info.traceback else ()
        own = (f for f in frames if "fwjax" in f.file_name and not f.file_name.endswith(CONTROL))
        name = next((f.file_name.rpartition("/")[2] for f in own), "other")
        place = len(self.names)
        assert place < MAX_LOOPS
        self.names.append(name)

        def add_turn() -> None:
            self.turns[place] += 1

        return add_turn

    def run_while(self, eqn: Any, inputs: list) -> list:
        test, body, add_turn = (
            eqn.params["cond_jaxpr"],
            eqn.params["body_jaxpr"],
            self._new_counter(eqn),
        )
        first_carried = len(inputs) - len(eqn.outvars)
        of_test = inputs[: eqn.params["cond_nconsts"]]
        of_body = inputs[len(of_test) : first_carried]

        def tested(carried: list) -> tuple:
            add_turn()
            return self.call(test, of_test + carried)[0], carried

        def turn(state: tuple) -> tuple:
            running, old = state
            new = self.call(body, of_body + old)
            if running.ndim:  # in a batch, the instances that have ended stay as they are
                axes = range(running.ndim)
                new = [
                    lax.select(lax.broadcast_in_dim(running, a.shape, axes), a, b)
                    for a, b in zip(new, old, strict=True)
                ]
            return tested(new)

        return lax.while_loop(lambda s: s[0].any(), turn, tested(inputs[first_carried:]))[1]

    def run_scan(self, eqn: Any, inputs: list) -> list:
        body, add_turn = eqn.params["jaxpr"], self._new_counter(eqn)
        # What is scanned over has one more axis outside the body than inside.
        inner = getattr(body, "jaxpr", body)
        kept = sum(
            a.aval.ndim == b.aval.ndim for a, b in zip(eqn.invars, inner.invars, strict=True)
        )
        carried = sum(
            a.aval.ndim == b.aval.ndim for a, b in zip(eqn.outvars, inner.outvars, strict=True)
        )

        def turn(state: list, slices: list) -> tuple:
            add_turn()
            results = self.call(body, inputs[: kept - carried] + state + slices)
            return results[:carried], results[carried:]

        options = {name: eqn.params[name] for name in ("length", "reverse")}
        state, stacked = lax.scan(turn, inputs[kept - carried : kept], inputs[kept:], **options)
        return state + stacked

    def run_cond(self, eqn: Any, inputs: list) -> list:
        branches = [lambda b=branch: self.call(b, inputs[1:]) for branch in eqn.params["branches"]]
        if not eqn.params.get("branches_platforms"):  # which the compiler decides
            self.branches[...] += 1
        return lax.switch(inputs[0], branches)

    def run_custom_linear_solve(self, eqn: Any, inputs: list) -> list:
        sizes = eqn.params["const_lengths"]
        own = inputs[sizes.matvec + sizes.vecmat :][: sizes.solve]
        return self.call(eqn.params["jaxprs"].solve, own + inputs[sum(sizes) :])

    def run_other(self, eqn: Any, inputs: list) -> list:
        for name in ("jaxpr", "call_jaxpr", "call"):
            if name in eqn.params and eqn.primitive.name != "reduce":
                return self.call(eqn.params[name], inputs)
        if "callback" in eqn.primitive.name:
            self._new_counter(eqn)()
        results = eqn.primitive.bind(*inputs, **eqn.params)
        return results if eqn.primitive.multiple_results else [results]
