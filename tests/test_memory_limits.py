"""A solve that cannot fit under a limit on its process is refused, with a remedy that applies."""

import subprocess
import sys

import numpy as np
import pytest

import fwjax as fw
from fwjax._support.memory_limits import MemoryLimit, tightest_limit
from fwjax.api import capacity

V1, V2 = "cgroup cgroup rw,memory", "cgroup2 cgroup2 rw"


@pytest.mark.parametrize(
    ("groups", "root", "filesystem", "files", "expected"),
    [
        ("0::/", "/", V2, {"memory.max": 5000}, 5000),
        ("0::/a/b", "/", V2, {"a/b/memory.max": "max", "a/memory.max": 7000}, 7000),
        ("0::/a/b", "/", V2, {"a/b/memory.max": 3000, "a/memory.max": 7000}, 3000),
        ("5:cpu:/c\n4:memory:/a\n0::/", "/", V1, {"a/memory.limit_in_bytes": 4000}, 4000),
        ("4:blkio,memory:/docker/a", "/docker/a", V1, {"memory.limit_in_bytes": 2000}, 2000),
        ("0::/a", "/", V2, {"a/memory.max": "max", "other/memory.max": 1000}, None),
        ("unreadable", "/", V2, {"memory.max": 1000}, None),
    ],
)
def test_cgroup_limits(tmp_path, groups, root, filesystem, files, expected):
    unlimited = tightest_limit(tmp_path).size
    (tmp_path / "cgroup").write_text(groups + "\n")
    (tmp_path / "mountinfo").write_text(
        "20 1 8:1 / / rw - ext4 disk rw\n"
        f"30 20 0:3 {root} {tmp_path / 'groups'} rw shared:9 - {filesystem}\n"
    )
    for name, limit in files.items():
        (file := tmp_path / "groups" / name).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(f"{limit}\n")
    assert tightest_limit(tmp_path).size == (expected or unlimited)


@pytest.mark.parametrize(
    ("dtype", "side", "method", "remedy"),
    [
        (np.float32, 3000, None, "Use fewer variables, or FrankWolfe(), which stores no atoms"),
        (np.float32, 3000, fw.FrankWolfe(), "Use fewer variables"),
        (np.float64, 1200, fw.FrankWolfe(), "Use fewer variables. Or use float32"),
        (np.float64, 3000, fw.FrankWolfe(), "Use fewer variables"),
    ],
)
def test_the_remedy_applies(monkeypatch, dtype, side, method, remedy):
    monkeypatch.setattr(capacity, "tightest_limit", lambda: MemoryLimit(1e8, "the limit"))
    fun = fw.MatrixCompletion([0], [0], np.ones(1, dtype), (side, side))
    with pytest.raises(MemoryError) as refusal:
        fw.minimize(fun, fw.L2Ball(), method=method)
    assert str(refusal.value).endswith(f"of 0.1 GB. {remedy}. Or raise the limit.")


UNDER_A_LIMIT = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (8 * 10**9, 8 * 10**9))
import fwjax as fw
fw.minimize(fw.MatrixCompletion([0], [0], [1], (30_000, 30_000)), fw.NuclearBall())
"""


@pytest.mark.system
@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce this limit")
def test_an_address_space_limit():
    run = subprocess.run(
        [sys.executable, "-c", UNDER_A_LIMIT], capture_output=True, text=True, timeout=120
    )
    assert "MemoryError: a dense x of shape (30000, 30000) takes 3.6 GB" in run.stderr
    assert "use float32" not in run.stderr
