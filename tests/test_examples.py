"""The worked examples, and the Python in the README and the manual, run as printed."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
from marks import slow_except

import fwjax as fw
from examples import sparse_digits, tune_radius

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.system
@pytest.mark.optimised
def test_the_tuned_radius_is_as_good_as_the_best_on_a_grid():
    _, loss = tune_radius.tune()
    grid = [tune_radius.validation_loss(r)[0] for r in np.log(np.geomspace(0.1, 10, 40))]
    assert loss <= 1.002 * min(grid) < 0.9 * grid[-1]


@pytest.mark.system
@pytest.mark.optimised
def test_the_sparse_network_learns_the_digits():
    accuracy, params, domain = sparse_digits.train()
    assert accuracy >= 0.95 and fw.Product(domain).contains(params)


@pytest.mark.parametrize(
    "page", slow_except([page for page in PAGES if blocks(page)], PAGES[0]), ids=lambda p: p.name
)
def test_a_page_prints_what_its_comments_say(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "".join(blocks(page))
    with jax.enable_x64(False):
        exec(code, {"__name__": page.stem})
    promised = re.findall(r"^ *print\(.*\)  # (.*)$", code, re.MULTILINE)
    assert promised and capsys.readouterr().out.splitlines() == promised


def test_the_reference_lists_every_public_name_and_each_has_an_example():
    reference = (ROOT / "docs" / "reference.md").read_text()
    for module in (fw, fw.steps, fw.optim, fw.bounds, fw.penalties):
        for name in module.__all__:
            assert re.search(rf"`(fw\.)?{name}\b", reference), name
            value = getattr(module, name)
            assert not callable(value) or ">>>" in value.__doc__, name
