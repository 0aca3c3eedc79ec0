"""The results as Markdown."""

import math
import os
import platform
import re
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import jax

from benchmarks.timing import CALLS, CLOSE, LONG_CALL, ROUNDS, Failure, TimedOut, Timing

PEER_PACKAGES = [
    "celer",
    "clarabel",
    "copt",
    "cvxcla",
    "cvxpy",
    "daqp",
    "highspy",
    "jaxopt",
    "moreau",
    "osqp",
    "ot",
    "qpax",
    "scs",
    "skglm",
    "spgl1",
]
METHOD = f"""\
Times are medians of {CALLS} warm calls in float64, each solver in a fresh process. If fwjax and a
peer took under {LONG_CALL / 2:g} s, it and the peers within {CLOSE} times the fastest then take
turns in one process for {ROUNDS} such rounds, and each reports its median round. A peer marked
"once" was timed once: it took over {LONG_CALL:g} s, or ten times the fastest peer before it.
A peer that timed out ran past the limit shown on the way to its tolerance.

An answer must be feasible, with a gap, recomputed in NumPy, of at most 1e-8 of the gap at the
origin (balls) or the first vertex (other sets), unless its row says otherwise. Each peer runs at
the loosest power of ten that passes. It gets for free its preferred layout, the matching penalty,
a rescaling of its answer onto the set and, where it says "exact step", the Lipschitz constant. On
a polytope it may miss the set by 1e-8, or by the row's accuracy. Ratio is the fastest peer's time
over ours. For "From NumPy" each of our calls is given NumPy arrays, and so transfers them."""


class Figure(NamedTuple):
    """A measure that should be at most `target`; or at least that, if it `is_ratio` to a peer."""

    name: str
    value: float
    target: float | None
    detail: str
    is_ratio: bool = False  # the peer's time over ours

    @property
    def miss(self) -> str | None:
        """How it falls short of its target, if it does."""
        if self.target is None:
            return None
        is_met = self.value >= self.target if self.is_ratio else self.value <= self.target
        bound = "least" if self.is_ratio else "most"
        return None if is_met else f"{self.name} (at {bound} {self.target})"


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def line(*cells: object) -> str:
    return "| " + " | ".join(str(cell).replace("|", "\\|") for cell in cells) + " |"


def _header(title: str, *columns: str) -> str:
    return f"## {title}\n\n{line(*columns)}\n{'|---' * len(columns)}|"


WORKLOAD_HEADER = _header(
    "Against other solvers",
    *("Workload", "fwjax", "First call", "Fastest peer", "Ratio", "From NumPy", "Other peers"),
)
LIMIT_HEADER = _header("Against the limit", "Measure", "Result", "Detail")
TURNS_HEADER = _header(
    "Turns on an accelerator",
    "Workload",
    "Turns",
    "Branches",
    "MB read",
    "Model time",
    "Busiest loop",
)


def _peer(name: str, result: Timing | Failure) -> str:
    if isinstance(result, Failure):
        return f"{name}: {result}"
    return f"{name}: {duration(result.seconds)}{' (once)' if result.calls == 1 else ''}"


def ratio(seconds: float, peers: dict[str, Timing | Failure]) -> float:
    """The fastest peer's time over `seconds`. If all timed out, their least limit counts."""
    times = [result.seconds for result in peers.values() if isinstance(result, Timing)]
    limits = [result.limit for result in peers.values() if isinstance(result, TimedOut)]
    return min(times or limits, default=math.nan) / seconds


def workload_line(name: str, ours: Timing | Failure, peers: dict[str, Timing | Failure]) -> str:
    times = {peer: result.seconds for peer, result in peers.items() if isinstance(result, Timing)}
    ranked = [*sorted(times, key=times.__getitem__), *(peer for peer in peers if peer not in times)]
    others = [_peer(peer, peers[peer]) for peer in ranked]
    fastest = others.pop(0) if times else ""
    if isinstance(ours, Failure):
        return line(name, ours, "", fastest, "", "", "; ".join(others))
    ratios = [ratio(own or math.nan, peers) for own in (ours.seconds, ours.from_numpy)]
    shown = ["" if math.isnan(r) else f"{'' if times else 'over '}{r:.3g}" for r in ratios]
    own = duration(ours.seconds), duration(ours.first_call)
    return line(name, *own, fastest, *shown, "; ".join(others))


def figure_line(figure: Figure) -> str:
    name, value, _, detail, _ = figure
    return line(name, value if isinstance(value, int) else f"{value:.3g}", detail)


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"{package} (not installed)"


def environment() -> str:
    """Versions and hardware. This starts JAX's back end."""
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.+)", cpuinfo.read_text() if cpuinfo.exists() else "")
    processor = model[1] if model else platform.machine()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    packages = [
        "jax",
        "jaxlib",
        "numpy",
        "scipy",
        "scikit-learn",
        *("pot" if p == "ot" else p for p in PEER_PACKAGES),
    ]
    return (
        "## Versions and hardware\n\n"
        f"{processor}, {cores} cores, {platform.system()}. "
        f"JAX ran on: {jax.devices()[0].device_kind}.\n\n"
        f"Python {platform.python_version()}, {', '.join(map(_version, packages))}."
    )
