"""The module paths of release 0.1.0, which its pickles and its users' imports name."""

import importlib
import sys

_SUPPORT = "arrays checksum control cpu hoist layout module numerics sparse"
MOVED = {name: f"_support.{name}" for name in _SUPPORT.split()} | {
    "capacity": "api.capacity",
    "derivatives": "autodiff.implicit",
    "driver": "solver.driver",
    "fixed_point": "autodiff.fixed_point",
    "history": "solver.history",
    "iteration": "api.iterate",
    "ledger": "solver.state",
    "methods.aim": "methods.corrective.inner_tolerance",
    "methods.gram": "methods.corrective.gram",
    "methods.newton": "methods.corrective.newton",
    "methods.products": "methods.corrective.matrix_free",
    "methods.regions": "methods.corrective.subproblems",
    "methods.working_set": "methods.corrective.working_set",
    "methods.wrappers": "solver.restarts",
    "placement": "_support.sharding",
    "request": "api.arguments",
    "rules": "_support.custom_derivatives",
    "sets.highs": "sets.algorithms.highs",
    "sets.krylov": "sets.algorithms.krylov",
    "sets.lp": "sets.algorithms.p_norm",
    "sets.matrix_functions": "sets.algorithms.matrix_functions",
    "sets.nearest": "sets.algorithms.nearest_point",
    "solution": "api.solution",
    "solve": "api.minimize",
    "start": "solver.start",
    "stopping": "solver.stopping",
    "warm_start": "api.warm_start",
}


def register() -> None:
    """Make each old path a second name for the module that took its place."""
    for old, new in MOVED.items():
        module = sys.modules[f"fwjax.{old}"] = importlib.import_module(f"fwjax.{new}")
        package, _, name = f"fwjax.{old}".rpartition(".")
        setattr(sys.modules[package], name, module)
