"""Paths that few runs take, which a direct call compiles only once a run has asked for them.

In such a program a rare branch is left out, and only records that it was needed. The host then
compiles the program with that branch, and repeats the latest steps. So each result is that of the
whole program, which is what a solve under `jit` holds.
"""

import contextlib
import contextvars
import dataclasses
import enum
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np


class Rare(enum.IntFlag):
    """Branches that tend to be needed together have one name."""

    OTHER_SOLVER = enum.auto()  # of the Newton step's model, beside the one that a run begins with
    SEARCH = enum.auto()  # the whole Newton step has been refused
    ZERO_MINIMUM = enum.auto()  # the gap has fallen, but is not small beside f
    ROUNDING = enum.auto()  # the gap or the Gram matrix is mostly rounding error
    REPAIR = enum.auto()  # x has left the set, or values of f have refuted its gradient
    UNBOUNDED = enum.auto()  # the set has an infinite bound


NO_PATH, EVERY_PATH = Rare(0), ~Rare(0)


@dataclasses.dataclass
class Omissions:
    """What the program that is being traced leaves out."""

    compiled: Rare
    needs: list = dataclasses.field(default_factory=list)  # each a traced `Rare`

    @property
    def needed(self) -> Any:
        """The omitted paths that the present loop body or branch has needed so far."""
        return functools.reduce(operator.or_, self.needs, np.int32(0))


_omissions: contextvars.ContextVar[Omissions | None] = contextvars.ContextVar("rare", default=None)


def omissions() -> Omissions | None:
    """None, except in the program of a direct call."""
    return _omissions.get()


@contextlib.contextmanager
def _leaving_out(own: Omissions | None) -> Iterator[Any]:
    token = _omissions.set(own)
    try:
        yield own
    finally:
        _omissions.reset(token)


def compiling(paths: Rare) -> contextlib.AbstractContextManager[Omissions]:
    """Within this, no rare path is traced but these."""
    return _leaving_out(Omissions(paths))


def as_own_program() -> contextlib.AbstractContextManager:
    """For a solve that a user's code calls inside another, whose omissions are not its own."""
    return _leaving_out(None)


def carrying_needs(run: Callable, bodies: list[Callable], value: Any) -> Any:
    """`run(bodies, value)` for a loop or a branch, whose needs must leave it as a result.

    `run` and the bodies that it is given work on pairs: a value, and the needs so far.
    """
    outer, inner_needs = omissions(), list[Any]()

    def paired(body: Callable, *args: Any) -> tuple:
        *leading, (own, needed) = args
        if outer is None:
            return body(*leading, own), None
        with compiling(outer.compiled) as inner:
            result = body(*leading, own)
        inner_needs.extend(inner.needs)
        return result, functools.reduce(operator.or_, inner.needs, needed)

    start = value, None if outer is None else np.int32(0)
    result, needed = run([functools.partial(paired, body) for body in bodies], start)
    if outer is not None and inner_needs:
        outer.needs.append(needed)
    return result
