"""Stores what one release of fwjax writes, for `test_checkpoints.py`. It never overwrites.

With a checkout of that release in RELEASE, from the root of this repository:

    PYTHONPATH=RELEASE:. python tests/stored/make.py tests/stored/release_NAME.tar.xz
"""

import json
import pickle
import sys
import tarfile
import tempfile
from pathlib import Path

import jax
import orbax.checkpoint as ocp

import fwjax as fw


def write(folder):
    from tests.stored import later_problems, problems  # only once x64 is on

    states = {}
    for name, case in (problems.CASES | later_problems.CASES).items():
        states[name] = fw.minimize(**case.arguments(), max_steps=case.steps)
        print(name, states[name], states[name].active_set.weights.shape, flush=True)

    for name, optimiser in problems.OPTIMISERS.items():
        first = optimiser.init(problems.PARAMS)
        states[name] = optimiser.update(problems.GRADIENTS[0], first, problems.PARAMS)[1]
    with ocp.StandardCheckpointer() as checkpointer:
        for name, state in states.items():
            checkpointer.save(folder / name, state)
    parts = {
        "parts": problems.PARTS,
        "later_parts": later_problems.PARTS,
        "sparse_objective": later_problems.CASES["sparse"].arguments()["fun"],
    }
    for marker in folder.glob("*/commit_success.txt"):
        marker.write_text("")  # its text is only the folder's own path
    for name, value in (states | parts).items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))
    checksums = {name: problems.checksum_of(name) for name in problems.SETS}
    (folder / "checksums.json").write_text(json.dumps({"jax": jax.__version__, "sets": checksums}))


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder))
        with tarfile.open(sys.argv[1], "x:xz") as archive:
            archive.add(folder, ".", filter=anonymous)
