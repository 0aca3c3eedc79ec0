"""`minimize`: a whole solve in one call."""

from collections.abc import Callable
from typing import Any

from fwjax._support.carried import restored
from fwjax._support.module import Number, PyTree, is_traced
from fwjax._support.platforms import runs_now
from fwjax.api.arguments import Request, make_request
from fwjax.api.domains import refuse_if_apart
from fwjax.api.runs import DirectRun, solve
from fwjax.api.solution import Solution, StatedSolution


def minimize(
    fun: Callable | None,
    domain: PyTree = None,
    x0: PyTree = None,
    *,
    args: Any = (),
    penalty: Any = None,
    method: Any = None,
    rtol: Number | None = None,
    atol: Number = 0.0,
    max_steps: Number | None = None,
    has_aux: bool = False,
    history: int = 0,
    warm_start: Solution | None = None,
    lower_bound: Number | None = None,
    multipliers: bool = False,
) -> Solution:
    """Minimise a smooth f plus any penalties over a convex set C, with a certificate.

    The run converges once the Frank-Wolfe gap, max ⟨∇f(x), x − v⟩ over v in C, is at most
    `atol + rtol · min(the gap at the start, 100 · |min f|)`. For convex f that gap bounds
    f(x) − min f. docs/tolerances.md says what happens where min f is zero, the gap is only
    rounding error, or `rtol` is loose. The call is compiled already, and works inside `jit`,
    `vmap`, `scan`, `grad` and `shard_map`. Outside those, Ctrl-C stops it.

    Args:
        fun: an objective such as `LeastSquares`, or a JAX function `fun(x, *args)`; or None.
        domain: a set, which takes all of x as one vector; `a & b` for an intersection; or a pytree
            of sets for their product. `None` leaves x, or that part, free. With free variables or
            infinite bounds, the gap is taken over the points within 1000·‖x‖∞ of x or more, and
            `lower_bound` is −inf.
        x0: an array or pytree that gives x's shape and dtype; optional where the objective or the
            set knows them. If the set is known to contain it, it is the start. If not, the start
            is the oracle's answer for the gradient at `x0`.
        args: further arguments of `fun`. Numbers and arrays in them are traced.
        penalty: one of `fwjax.penalties`, or a list of them, which `Solution.fun` includes.
        method: by default, `Restarted(FullyCorrective())`, or a first-order method if f has no
            second derivative.
        rtol: by default 1e-8 in float64 and 1e-5 in float32.
        atol: the absolute part of the tolerance.
        max_steps: by default 10,000 for `FullyCorrective` and 200,000 for the other methods.
        has_aux: whether `fun` returns `(value, aux)`.
        history: the number of rows of `Solution.history`.
        warm_start: an earlier solution, whose active set and scale take the place of `x0`'s.
        lower_bound: a bound on min f that you know; `WarmStart` and `Dynamic` steps use it.
        multipliers: whether a lone set gives `Solution.multipliers`, as an intersection does.

    >>> sol = fw.minimize(fw.LeastSquares(jnp.eye(2), [1.0, 0.5]), fw.L1Ball(1.0))
    >>> sol.x.round(4).tolist()
    [0.75, 0.25]
    """
    request = make_request(
        fun,
        domain,
        x0,
        args=args,
        method=method,
        rtol=rtol,
        atol=atol,
        max_steps=max_steps,
        has_aux=has_aux,
        history=history,
        warm_start=warm_start,
        lower_bound=lower_bound,
        penalty=penalty,
        multipliers=multipliers,
    )
    request = request.checked()
    return as_returned(DirectRun(request).to_end() if runs_now() else solve(request), request)


def as_returned(solution: Solution, request: Request) -> Solution:
    """`solution`, with the leaves of x that are no variables back in their places.

    Raises ValueError if the sets are known not to meet.
    """
    if isinstance(solution, StatedSolution) and not is_traced(solution):
        refuse_if_apart(request.domain, solution)
    x = restored(solution.x)
    return solution if x is solution.x else solution._replace(x=x)
