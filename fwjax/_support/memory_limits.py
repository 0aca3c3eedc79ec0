"""The limits that the operating system puts on this process's memory."""

import contextlib
import math
import mmap
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_LIMIT_FILES = {"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"}


class MemoryLimit(NamedTuple):
    size: float  # in bytes
    name: str


def tightest_limit(process: Path = Path("/proc/self")) -> MemoryLimit:
    """The least of the limits that can be read; of infinite size if there is none."""
    limits = [MemoryLimit(math.inf, "no limit")]
    for source in (_resource_limits, _cgroup_limits):
        with contextlib.suppress(OSError, ValueError, IndexError):
            limits.extend(source(process))
    return min(limits)


def _resource_limits(process: Path) -> Iterator[MemoryLimit]:
    """What is left under each `ulimit`. JAX's threads and libraries alone use up gigabytes."""
    if sys.platform == "win32":
        return
    import resource

    pages = _read(process / "statm").split()
    for kind, column, name in (
        (resource.RLIMIT_AS, 0, "the address-space limit (ulimit -v)"),
        (resource.RLIMIT_DATA, 5, "the data limit (ulimit -d)"),
    ):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            used = int(pages[column]) * mmap.PAGESIZE if pages else 0
            yield MemoryLimit(max(limit - used, 0), name)


def _cgroup_limits(process: Path) -> Iterator[MemoryLimit]:
    """The limits of the process's control group and all its ancestors, for cgroups v1 and v2."""
    groups = {}
    for line in _read(process / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _read(process / "mountinfo").splitlines():
        mount, _, filesystem = line.partition(" - ")
        (root, folder), kind = mount.split()[3:5], filesystem.split()[0]
        # A container sees only a part of the hierarchy, from `root` down.
        if kind in groups and groups[kind].is_relative_to(root):
            group = groups[kind].relative_to(root)
            for level in (group, *group.parents):
                limit = _read(Path(folder, level, _LIMIT_FILES[kind])).strip()
                if limit.isdigit():
                    yield MemoryLimit(int(limit), "the memory limit of the container or cgroup")


def _read(file: Path) -> str:
    try:
        return file.read_text()
    except OSError:
        return ""
