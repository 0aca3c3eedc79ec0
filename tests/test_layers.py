"""Imports point one way, and what must be done in one place is."""

import re
from pathlib import Path

import fwjax as fw

PACKAGE = Path(fw.__file__).parent
LAYERS = [
    "_support",
    "sets.algorithms",
    "sets",
    "objectives",
    "terms",
    "penalties",
    "qp",
    "geometry",
    "problem",
    "steps",
    "methods",
    "solver",
    "autodiff",
    "api",
    "optim",
    "bounds",
    "plotting",
]


def layer_of(module):
    return next(i for i, name in enumerate(LAYERS) if f"{module}.".startswith(f"{name}."))


def test_no_module_imports_from_a_higher_layer():
    entry_points = {"__init__", "__main__", "_export"}
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
        if module not in entry_points:
            for imported in re.findall(r"^\s*from fwjax\.([\w.]+)", path.read_text(), re.MULTILINE):
                assert layer_of(imported) <= layer_of(module), f"{module} imports {imported}"


def test_every_decomposition_is_guarded_against_nan():
    """cuSOLVER can raise an error for a whole batch, and no test on a CPU would show that."""
    pattern = r"(?:jnp|lax)\.linalg\.(?:svd|eig|pinv|lstsq|matrix_rank)"
    users = [path.name for path in PACKAGE.rglob("*.py") if re.search(pattern, path.read_text())]
    assert users == ["decompositions.py"]
