"""Random problems on raw data: the gap is true, and CONVERGED means solved.

A program is one combination of objective, set, method and dtype; its data is traced, so it compiles
once. `FWJAX_PROBLEMS=10000` (`make long-test`) draws that many problems over more programs.
The run ends with a count of the statuses, of the certified answers, and of those not judged.
"""

import collections
import contextlib
import itertools
import os
import zlib

import jax
import numpy as np
import pytest
from random_problems import LOSSES, SETS, SIZE, draw, draw_measured, objective, value_and_slopes
from references import lower_bound, nearest_in, reference_minimiser

import fwjax as fw

pytestmark = pytest.mark.usefixtures("every_path")
METHODS = {
    "default": None,
    "paper": fw.Restarted(fw.AwayStep()),
    "pairwise": fw.Pairwise(fw.steps.Adaptive()),
    "lazy": fw.Lazy(fw.BlendedPairwise()),
    "vanilla": fw.FrankWolfe(fw.steps.OpenLoop()),
}
RTOL = {"float64": 1e-8, "float32": 1e-5}
ACCURACY = {"float64": 1e-6, "float32": 1e-3}


def programs(stride):
    """The default method on every set in both dtypes, and every `stride`-th of the other pairings.

    The losses take turns.
    """
    pairs = itertools.product(enumerate(SETS), enumerate(METHODS), enumerate(RTOL))
    every = [(LOSSES[(i + j + 3 * k) % 6], s, m, d) for (i, s), (j, m), (k, d) in pairs]
    default = [program for program in every if program[2] == "default"]
    # On a polytope, thousands of first-order steps would each solve a linear program.
    others = [p for p in every if p not in default and p[1] not in ("Polytope", "Exposures")]
    return default + others[::stride]


def on_accelerator(names):
    """The default method by the accelerator's path. The losses and the dtypes take turns."""
    return [
        (LOSSES[(i + 1 + 3 * (i % 2)) % 6], name, "accelerator", list(RTOL)[i % 2])
        for i, name in enumerate(SETS)
        if name in names
    ]


PROBLEMS = int(os.environ.get("FWJAX_PROBLEMS", 0))
# One set for each kind of subproblem that the accelerator's path solves in its own way.
DENSE = "Simplex", "L1Ball", "Box", "KSparse", "Polytope", "L2Ball"
PROGRAMS = programs(3 if PROBLEMS else 17) + on_accelerator(SETS if PROBLEMS else DENSE)
QUICK = {
    ("Simplex", "default", "float32"),
    ("Box", "default", "float64"),
    ("L1Ball", "default", "float64"),
}
EXAMPLES = -(-PROBLEMS // len(PROGRAMS)) or 24
FLOOR = 0.95  # the share of its problems that the default method must solve, on each set
REFUSED = "of the STALLED on a singular float32 Q"  # where that may be the right status


def marked(program):
    """In float32, and in the long test, rounding must be that of optimised code."""
    marks = [] if program[1:] in QUICK else [pytest.mark.slow]
    if PROBLEMS or program[-1] == "float32":
        marks.append(pytest.mark.optimised)
    return pytest.param(*program, marks=marks)


@jax.jit
def contains(domain, x):
    return domain.contains(x)


def solved(case, family, method):
    fun, args = objective(case)
    options = {"args": args, "method": METHODS.get(method), "max_steps": 3000, "history": 2}
    with fw.accelerator_path() if method == "accelerator" else contextlib.nullcontext():
        return jax.device_get(fw.minimize(fun, family.build(case.radius), case.x0, **options))


def check_feasible(sol, domain, family, radius):
    eps, x = np.finfo(sol.x.dtype).eps, sol.x.ravel().astype(float) / radius
    # ⟨g, x⟩ below the least over the set, for some g, proves x outside.
    for g in (-x, np.ones(SIZE), -np.ones(SIZE), *np.eye(SIZE), *-np.eye(SIZE)):
        assert g @ x >= family.least(g) - 30 * eps * abs(g).sum()
    assert contains(domain, sol.x)
    weights, points = jax.device_get(sol.decomposition(domain))
    assert weights.min() > 0 and abs(np.sum(weights, dtype=float) - 1) <= 30 * eps
    assert abs(np.tensordot(weights, points, 1).ravel() / radius - x).max() <= 30 * eps


def slope_errors(loss, A, b, x, dtype, terms=0):
    """How far the rounding of Ax may move the loss's derivative."""
    eps, fit = np.finfo(dtype).eps, A @ x
    slopes, reach = value_and_slopes(loss, fit, b)[1], abs(A) @ (abs(x) + terms + eps) + abs(b)
    errors = abs(value_and_slopes(loss, fit + 8 * eps * reach, b)[1] - slopes)
    errors += abs(value_and_slopes(loss, fit - 8 * eps * reach, b)[1] - slopes)
    return errors + np.finfo(dtype).tiny  # a logistic loss of separable data underflows


def value_error(loss, A, b, x, dtype, terms=0):
    sizes = abs(A) @ (abs(x) + terms) + abs(b)
    slopes = abs(value_and_slopes(loss, A @ x, b)[1]) + slope_errors(loss, A, b, x, dtype, terms)
    return 4 * np.finfo(dtype).eps * (sizes if loss == "quadratic" else slopes) @ sizes


def in_unit_radius(case):
    return case.A.astype(float) * case.radius, case.b.astype(float)


def with_start_near(case, family, best_x, seed):
    """`case`, started at the minimiser or within a thousandth of it."""
    rng = np.random.default_rng(seed)
    x = nearest_in(family, best_x * (1 + rng.choice([0, 1e-3]) * rng.standard_normal(SIZE)))
    x0 = (case.radius * x).astype(case.x0.dtype).reshape(family.shape)
    return case._replace(x0=x0, description=f"{case.description}, started near the minimiser")


def check_certificate_and_answer(sol, case, family, reference=None):
    """Returns whether a reference confirms the answer. All is in units where the radius is 1."""
    loss, dtype, eps = case.loss, sol.x.dtype.name, np.finfo(sol.x.dtype).eps
    (A, b), x = in_unit_radius(case), sol.x.ravel().astype(float) / case.radius
    fit = A @ x
    value, slopes = value_and_slopes(loss, fit, b)
    gradient = slopes @ A
    assert gradient @ x >= family.least(gradient) - 30 * eps * abs(gradient).sum()

    wobble = slope_errors(loss, A, b, x, dtype)
    underflow = A.size * float(np.finfo(dtype).tiny) * max(case.radius, 1)  # as do f and ∇f
    rounding = ((wobble + 8 * eps * abs(slopes)) @ abs(A)).sum() + underflow
    gap = gradient @ x - family.least(gradient)
    assert abs(sol.gap - gap) <= rounding, "a false gap"

    best_x, optimal = reference or reference_minimiser(loss, A, b, family)
    best, best_slopes = value_and_slopes(loss, A @ best_x, b)
    offset = -b @ b / 2 if loss == "quadratic" else case.constant
    first_gap = float(sol.history.gap[0])
    play = rounding + 30 * eps * (value + abs(sol.history.fun[0]) + abs(offset) + first_gap)
    assert abs(sol.fun - offset - value) <= play
    # The reference may lie just outside the set, and so below the minimum, by at most this much.
    outside = max(family.least(best_slopes @ A) - best_slopes @ A @ best_x, 0)
    assert sol.lower_bound - offset <= best + outside + play, "a false lower bound"
    if not sol.converged:
        return False
    # x is no more exact than the centre or the points of which it is a sum.
    of_terms = slope_errors(loss, A, b, x, dtype, family.terms) @ abs(A).sum(1) * bool(family.terms)
    assert gap <= RTOL[dtype] * first_gap + 4 * (rounding + of_terms), "the gap has not fallen"

    allowed = allowed_error(case, family, x, best_x) + underflow
    if not b.any() and best <= RTOL[dtype] ** 2 * first_gap:  # the origin is the minimiser
        allowed += RTOL[dtype] ** 2 * first_gap
    assert value - best <= allowed, f"a poor answer: {value} for {best}, allowed {allowed}"
    if optimal and best - value <= allowed:
        return True
    return value - lower_bound(loss, A, b, family, (x, best_x)) <= allowed


def allowed_error(case, family, x, best_x):
    """The promise of docs/tolerances.md: a share of the minimum, and what rounding adds to f."""
    loss, dtype, (A, b) = case.loss, case.A.dtype.name, in_unit_radius(case)
    eps, best = np.finfo(dtype).eps, value_and_slopes(loss, A @ best_x, b)[0]
    gain = abs(value_and_slopes(loss, 0 * b, b)[0] - best)
    at_x, at_best = (value_error(loss, A, b, point, dtype) for point in (x, best_x))
    # A needlessly large x has a large rounding error, which excuses little.
    if loss == "quadratic":  # rounding AᵀA has changed the problem itself
        error = min(at_x, at_best + gain / 20) if b.any() else at_x
        return ACCURACY[dtype] * gain + error
    at_x += value_error(loss, A, b, x, "float64", family.terms)
    error = at_best + (min(at_x, eps * gain) if b.any() else at_x)
    return ACCURACY[dtype] * best + error + np.finfo(float).eps * 30 * abs(case.constant)


@pytest.mark.parametrize(
    ("seed", "loss", "name", "method", "dtype"),
    [
        (2498699675, "read", "L1Ball", "default", "float32"),
        (1708485803, "plain", "NuclearBall", "pairwise", "float64"),
        (3268404794, "read", "Polytope", "default", "float64"),
        (2976659122, "logistic", "KSparse", "default", "float32"),
        (572088203, "squares", "GroupBall", "default", "float32"),
        (3684477080, "read", "ConvexHull", "accelerator", "float64"),
    ],
    ids=[
        "a flat direction leads off the face",
        "the last oracle call merges two atoms",
        "HiGHS overlooks a small cost",
        "a far start ends at a kink of a saturated loss",
        "a slope within its error runs along a flat direction of a curved face",
        "the reference solver ends just outside the hull",
    ],
)
@pytest.mark.optimised
@pytest.mark.slow
def test_a_rare_case(seed, loss, name, method, dtype):
    case, family = draw(seed, loss, name, dtype), SETS[name]
    is_confirmed = check_certificate_and_answer(solved(case, family, method), case, family)
    assert is_confirmed or method == "pairwise"  # which runs out of steps, with a true gap


@pytest.mark.parametrize(
    ("loss", "name", "seeds"),
    [
        ("quadratic", "Box", (46, 103, 110, 198, 261, 314)),
        ("quadratic", "L1Ball", (92, 234, 387)),
        ("quadratic", "ConvexHull", (141, 2211052083)),
        ("plain", "Box", (24, 185)),
        ("read", "LongShort", (1782426722,)),
    ],
)
@pytest.mark.optimised
@pytest.mark.slow
def test_the_rounding_of_a_needlessly_large_x_excuses_no_poor_answer(loss, name, seeds):
    """On nearly collinear columns these runs get so far out that f has no correct digit."""
    for seed in seeds:
        case, family = draw(seed, loss, name, "float32"), SETS[name]
        check_certificate_and_answer(solved(case, family, "default"), case, family)


def has_lost_its_digits(case):
    """Whether AᵀA is singular in float32, so that its rounding decides the minimiser."""
    if case.loss != "quadratic" or case.A.dtype != np.float32:
        return False
    A = case.A.astype(float)
    columns = A / np.maximum(np.linalg.norm(A, axis=0), np.finfo(float).tiny)
    return bool(np.linalg.eigvalsh(columns.T @ columns)[0] < np.finfo(np.float32).eps)


def judged_run(seed, loss, name, method, dtype):
    """What to count for one problem. Raises AssertionError if the solution says anything false."""
    family = SETS[name]
    case = (draw_measured if seed % 2 else draw)(seed, loss, name, dtype)
    reference = reference_minimiser(loss, *in_unit_radius(case), family)
    if seed % 5 == 0:
        case = with_start_near(case, family, reference[0], seed)
    sol = solved(case, family, method)
    try:
        assert sol.x.dtype == dtype and sol.status <= fw.Status.STALLED, sol
        check_feasible(sol, family.build(case.radius), family, case.radius)
        is_confirmed = check_certificate_and_answer(sol, case, family, reference)
    except AssertionError as fault:
        raise AssertionError(f"{case.description}: {fault}") from None
    unjudged = bool(sol.converged and not is_confirmed)
    status = fw.Status(int(sol.status)).name
    refused = status == "STALLED" and has_lost_its_digits(case)
    return {status: 1, "certified": int(sol.certified), "not judged": unjudged, REFUSED: refused}


@pytest.mark.parametrize(("loss", "name", "method", "dtype"), list(map(marked, PROGRAMS)))
def test_the_gap_is_true_and_converged_means_solved(loss, name, method, dtype, record_property):
    counts, faults = collections.Counter(problems=EXAMPLES), []
    first_seed = zlib.crc32(f"{loss} {name} {method} {dtype}".encode())
    for seed in range(first_seed, first_seed + EXAMPLES):
        try:
            counts.update(judged_run(seed, loss, name, method, dtype))
        except AssertionError as fault:
            faults.append(str(fault))
    kind = {"default": "default method", "accelerator": "accelerator's path"}.get(method)
    record_property(f"{kind or 'other methods'}, {dtype}", dict(counts))
    jax.clear_caches()
    assert not faults, "\n".join(faults)
    assert counts["not judged"] <= EXAMPLES / 4
    # A small sample may hold two failures by chance.
    posed = EXAMPLES - counts[REFUSED]
    assert kind is None or counts["CONVERGED"] >= min(FLOOR * posed, posed - 2), counts
    assert kind is None or counts[REFUSED] <= EXAMPLES / 4
