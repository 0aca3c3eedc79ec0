"""`make device-check` tells a wrong answer from a right one, and outlives any one job."""

import functools
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import fwjax as fw
from benchmarks.device import checks
from benchmarks.device.families import FAMILIES
from benchmarks.device.workers import Failed, Worker


def test_the_judge_refuses_each_kind_of_wrong_answer():
    family, (A, b) = FAMILIES["l2-ball"], checks.regression(100, np.float64)
    solve = functools.partial(
        fw.minimize, fw.LeastSquares(A, b), family.make(), method=fw.FrankWolfe()
    )
    sol = solve()
    assert "true gap" in checks.judge_fit(sol, family, A, b)
    early = solve(rtol=1e-2)
    for wrong, message in [
        (sol._replace(x=1.0001 * sol.x), "the distance from the set"),
        (sol._replace(fun=1.0001 * sol.fun), "the error of sol.fun"),
        (early._replace(gap=0 * early.gap), "the true gap less sol.gap"),
        (early, "the true gap over f"),
    ]:
        with pytest.raises(Failed, match=message):
            checks.judge_fit(wrong, family, A, b)


@pytest.mark.system
@pytest.mark.parametrize(
    ("job", "seconds", "message"),
    [
        (functools.partial(os._exit, 1), 60, "crashed"),
        (functools.partial(time.sleep, 60), 1, "no answer"),
        (functools.partial(map, int, ["one"]), 60, "invalid literal"),
    ],
)
def test_a_job_that_goes_wrong_is_reported(job, seconds, message):
    result = Worker(job).finish(seconds)
    assert isinstance(result, Failed) and message in str(result)


@pytest.mark.system
def test_what_needs_a_missing_library_is_named_and_skipped(tmp_path):
    for name in ("highspy", "ot", "qpax"):
        (tmp_path / f"{name}.py").write_text(f"raise ModuleNotFoundError(name={name!r})")
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks.device", "few-rows", "transport", "rows-layer"],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    for name, library in (("few-rows", "highspy"), ("transport", "ot")):
        assert f"{name}, float32: skipped, as {library} is not installed" in done.stdout
    (line,) = (line for line in done.stdout.splitlines() if line.startswith("| rows-layer"))
    assert line.count(" ms |") == 2 and "qpax: skipped, as qpax is not installed" in line
