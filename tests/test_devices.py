"""Several CPU devices, two processes, and lowering for accelerators.

JAX fixes its devices at start-up, so the checks in `on_devices.py` run in processes of their own.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.system
SCRIPT = Path(__file__).with_name("on_devices.py")
ENVIRONMENT = os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": str(SCRIPT.parents[1])}


def run(*command):
    done = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=500)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "check", ["sharded_matrix", "sharded_batch", "sharded_constraints", "free_memory", "export"]
)
def test_on_four_devices(check):
    assert f"{check} passed" in run(sys.executable, SCRIPT, check)


def test_two_processes_on_loopback():
    # A network namespace of its own holds nothing but loopback, whatever JAX tries to bind.
    isolate = ["unshare", "--net", "--uts", "--map-root-user"]
    if not shutil.which("unshare") or subprocess.run([*isolate, "true"]).returncode:
        pytest.skip("needs a private network namespace, to keep every socket on 127.0.0.1")
    assert run(*isolate, sys.executable, SCRIPT, "two_processes").count("one_of_two passed") == 2
