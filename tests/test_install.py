"""A wheel and a git URL each give a package whose demo runs outside the checkout."""

import filecmp
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.system
ROOT = Path(__file__).parents[1]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_a_wheel_and_a_git_url(tmp_path):
    source, pip = tmp_path / "source", (sys.executable, "-m", "pip", "-q")
    shutil.copytree(ROOT / "fwjax", source / "fwjax", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    identity = ("-c", "user.name=test", "-c", "user.email=test@localhost")
    for action in (["init", "-q"], ["add", "."], ["commit", "-qm", "test", "--no-gpg-sign"]):
        run("git", *identity, *action, cwd=source)

    offline = ("--no-deps", "--no-build-isolation", "--no-index")
    run(*pip, "wheel", *offline, "-w", tmp_path, source)
    run(*pip, "install", *offline, "--target", tmp_path / "wheel", *tmp_path.glob("*.whl"))
    run(*pip, "install", *offline, "--target", tmp_path / "git", f"git+{source.as_uri()}")
    files = [path.relative_to(source) for path in source.glob("fwjax/**/*.*")]
    for target in ("wheel", "git"):
        assert filecmp.cmpfiles(source, tmp_path / target, files, shallow=False)[0] == files

    # The two hold the same files, so one run speaks for both.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    output = run(sys.executable, "-m", "fwjax", cwd=tmp_path / "wheel", env=environment)
    assert output.count("CONVERGED") == 11 and Path("fwjax/py.typed") in files
