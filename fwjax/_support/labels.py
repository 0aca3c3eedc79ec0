"""Checks of pandas labels.

Arguments are matched by position. If their labels show that the positions do not correspond, as
when `b` lists the rows of `A` in another order, that is an error rather than a wrong answer.
"""

import collections
import itertools
import sys
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

VARIABLES = "variables"
ROWS = "rows"
LIKE_X = ("rows of x", VARIABLES)  # the axes of a point, or of what broadcasts to one


class Axis(NamedTuple):
    """The labels along one axis of an argument."""

    argument: str
    side: str  # "index" or "columns"
    labels: Any
    role: str | None  # what the axis counts; None in `args`, whose meaning is unknown


def is_labelled(value: Any) -> bool:
    pandas = sys.modules.get("pandas")  # if it was never imported, `value` is not a frame
    return pandas is not None and isinstance(value, (pandas.Series, pandas.DataFrame))


def axes_of(name: str, value: Any, roles: Sequence[str | None]) -> list[Axis]:
    """The labelled axes of `value`, which has one role for a vector and two for a matrix."""
    if not is_labelled(value):
        return []
    sides = list(zip(("index", "columns"), value.axes, strict=False))
    if len(sides) == 2 and (len(roles) == 1 or (roles == LIKE_X and 1 in value.shape)):
        sides = [max(sides, key=lambda side: len(side[1]))]  # a vector as one row or column
    pairs = zip(sides, roles[-len(sides) :], strict=True)
    return [Axis(name, side, labels, role) for (side, labels), role in pairs]


def check_aligned(axes: Sequence[Axis]) -> None:
    """Raise ValueError if two axes that count the same things have them in different orders."""
    if len(axes) < 2:
        return
    for first, second in itertools.combinations(axes, 2):
        if len(first.labels) != len(second.labels) or first.labels.equals(second.labels):
            continue
        if first.role is None or second.role is None:
            wrong = _may_correspond(first, second, axes) and _is_reordered(first, second)
        else:
            wrong = first.role == second.role and _is_misplaced(first, second)
        if wrong:
            raise ValueError(
                f"the labels are not aligned: {_described(first)} but {_described(second)}. "
                f"Entries are matched by position, so reorder them, as in {second.argument}"
                f".reindex({second.side}={first.argument}.{first.side}), or pass "
                f"{second.argument}.to_numpy() if the positions are right"
            )


def _has_names(axis: Axis) -> bool:
    return axis.labels.inferred_type in ("string", "categorical", "mixed")


def _is_reordered(first: Axis, second: Axis) -> bool:
    ours, theirs = first.labels.tolist(), second.labels.tolist()
    return ours != theirs and collections.Counter(ours) == collections.Counter(theirs)


def _is_misplaced(first: Axis, second: Axis) -> bool:
    """Whether two axes that count the same things contradict each other.

    The same labels in another order always do. Labels that only overlap do so if they are names
    in different places; numbers and dates may be a default index or a deliberate lag.
    """
    if _is_reordered(first, second):
        return True
    if not (_has_names(first) and _has_names(second)):
        return False
    shared = set(first.labels) & set(second.labels)
    if first.role == VARIABLES:
        pairs = zip(first.labels, second.labels, strict=True)
        return any(a != b and (a in shared or b in shared) for a, b in pairs)
    return _in_order(first.labels, shared) != _in_order(second.labels, shared)


def _in_order(labels: Iterable, wanted: set) -> list:
    return [label for label in dict.fromkeys(labels) if label in wanted]


def _may_correspond(first: Axis, second: Axis, axes: Sequence[Axis]) -> bool:
    """Whether two axes, of which one has no known role, are likely to count the same things.

    They are if their labels are names. Numbers may agree by chance, so they count only as labels
    of rows, and not if each axis matches some other argument, as with two separate data sets.
    """
    if _has_names(first):
        return True

    def has_partner(axis: Axis) -> bool:
        others = (other for other in axes if other.argument != axis.argument)
        return any(other.labels.equals(axis.labels) for other in others)

    are_rows = all(axis.side == "index" and axis.role in (None, ROWS) for axis in (first, second))
    return are_rows and not (has_partner(first) and has_partner(second))


def _described(axis: Axis) -> str:
    shown = ", ".join(map(repr, axis.labels[:6].tolist()))
    return f"{axis.argument}.{axis.side} is [{shown}{', ...' if len(axis.labels) > 6 else ''}]"
