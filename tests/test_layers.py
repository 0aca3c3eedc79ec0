"""Imports point one way, and the module paths of release 0.1.0 still import."""

import importlib
import re
from pathlib import Path

import pytest

import fwjax as fw

PACKAGE = Path(fw.__file__).parent
LAYERS = [
    "_support",
    "sets.algorithms",
    "sets",
    "objectives",
    "active_set",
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
    entry_points = {"__init__", "__main__", "_released_paths"}
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
        if module not in entry_points:
            for imported in re.findall(r"^\s*from fwjax\.([\w.]+)", path.read_text(), re.MULTILINE):
                assert layer_of(imported) <= layer_of(module), f"{module} imports {imported}"


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("solve", "minimize"),
        ("iteration", "iterate"),
        ("solution", "Solution"),
        ("stopping", "Status"),
        ("history", "History"),
        ("module", "static"),
        ("methods.base", "StepKind"),
        ("methods.corrective", "FullyCorrective"),
        ("methods.wrappers", "Restarted"),
    ],
)
def test_a_released_path_still_imports(module, name):
    assert getattr(importlib.import_module(f"fwjax.{module}"), name) is getattr(fw, name)
