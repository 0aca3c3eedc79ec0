"""The arguments `domain` and `penalty` of `minimize`, in one form."""

import collections
import math
from typing import Any

import jax.numpy as jnp

from fwjax._support.module import PyTree
from fwjax.api.solution import Solution
from fwjax.sets.algorithms.highs import Verdict
from fwjax.sets.algorithms.tableau import are_few
from fwjax.sets.base import Set
from fwjax.sets.box import Box
from fwjax.sets.group import specialised
from fwjax.sets.polytope import OpenPolytope, Polytope
from fwjax.sets.product import Product, as_set
from fwjax.terms.intersection import Compound, Constraint, Intersection, members_of
from fwjax.terms.penalty import Penalty


def as_domain(domain: PyTree) -> Set:
    """One set, or an `Intersection` whose first set is in the form that is fastest to solve on."""
    given = Box(-math.inf, math.inf) if domain is None else as_set(domain)
    first, *later = members_of(given)
    first, *later = *members_of(_with_open_polytopes(specialised(first))), *later
    if not later and not isinstance(given, Compound) and not isinstance(first, Compound):
        return first
    return Intersection(first, *later)


def is_unbounded_polytope(domain: Set) -> bool:
    return isinstance(domain, Polytope) and domain._verdict == Verdict.UNBOUNDED


def _with_open_polytopes(domain: Set, is_factor: bool = False) -> Set:
    """Only the solver on the device takes an unbounded polytope. Else its rows get multipliers."""
    if isinstance(domain, Product):
        factors = [_with_open_polytopes(factor, True) for factor in domain._sets]
        return domain._replace(factors=domain._structure.unflatten(factors))
    if type(domain) is not Polytope or domain._verdict == Verdict.COMPACT:
        return domain
    if is_unbounded_polytope(domain):
        rows = sum(len(b) for b in (domain.b_ub, domain.b_eq) if b is not None)
        if is_factor or not are_few(rows, (domain._shape() or (1,))[0]):
            return Constraint(None, domain)
    own = object.__new__(OpenPolytope)
    own.__dict__.update(vars(domain))
    return own


def as_penalties(penalty: Any) -> tuple[Penalty, ...]:
    given = () if penalty is None else penalty if isinstance(penalty, list | tuple) else (penalty,)
    for own in given:
        if not isinstance(own, Penalty):
            raise TypeError(
                f"penalty must be one of fw.penalties, or a list of them, not {own!r}; "
                "a smooth term belongs in fun"
            )
    return tuple(given)


def is_stated(domain: Set, penalties: tuple[Penalty, ...], multipliers: bool) -> bool:
    """Whether the solve goes through a `Statement`, and gives a `StatedSolution`."""
    return isinstance(domain, Intersection) or bool(penalties) or bool(multipliers)


def refuse_if_apart(domain: Set, solution: Solution) -> None:
    if not jnp.all(solution.violation == jnp.inf).item():
        return
    names = list(map(_name, members_of(domain)))
    counts = collections.Counter(names)
    names = [f"{name} (set {i})" if counts[name] > 1 else name for i, name in enumerate(names)]
    if len(names) == 1:
        raise ValueError(f"the set is empty: no x meets {names[0]}")
    listed = f"{', '.join(names[:-1])} and {names[-1]}"
    raise ValueError(f"the sets do not meet: their intersection is empty, as no x lies in {listed}")


def _name(domain: Set) -> str:
    if isinstance(domain, Constraint):
        return f"Constraint(G, {_name(domain.set)})"
    return "Polytope" if isinstance(domain, Polytope) else type(domain).__name__
