"""A process for each job, so that jobs compile side by side and a crash or a hang ends only one."""

import contextlib
import multiprocessing
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import jax

import fwjax as fw

# The parent never starts a back end, so it is safe to fork a server that has only imported JAX.
PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload(["benchmarks.device.checks", "benchmarks.device.stopwatch"])


class Failed(Exception):
    pass


class Skipped(Exception):
    pass


def describe() -> Iterator[tuple[str, str]]:
    """A job that names the platform and the card."""
    device = jax.devices()[0]
    yield device.platform, device.device_kind


def _serve(pipe: Any, job: Callable[[], Iterator], as_cpu: bool) -> None:
    if as_cpu:
        jax.config.update("jax_platforms", "cpu")
    stands_in = not as_cpu and jax.default_backend() == "cpu"
    with fw.accelerator_path() if stands_in else contextlib.nullcontext():
        stages = job()
        while pipe.recv():
            try:
                pipe.send(next(stages))
            except ModuleNotFoundError as error:
                pipe.send(Skipped(f"skipped, as {error.name} is not installed"))
            except Exception as error:
                if not isinstance(error, Failed):
                    traceback.print_exc()
                first_line = str(error).strip().partition("\n")[0]
                pipe.send(Failed(f"FAILED: {first_line or repr(error)}"))


class Worker:
    """Runs the generator `job()` a stage at a time.

    Without a GPU it runs a GPU's program on the CPU, unless it is to run `as_cpu`.
    """

    def __init__(self, job: Callable[[], Iterator], as_cpu: bool = False) -> None:
        self._pipe, far_end = PROCESSES.Pipe()
        self._process = PROCESSES.Process(target=_serve, args=(far_end, job, as_cpu), daemon=True)
        self._process.start()
        far_end.close()

    def advance(self, seconds: float) -> Any:
        """What the job yields next, or the `Failed` or `Skipped` that has ended it."""
        try:
            self._pipe.send(True)
            if self._pipe.poll(max(seconds, 0)):
                result = self._pipe.recv()
            else:
                result = Failed(f"FAILED: no answer in the {max(seconds, 0):.0f} s left for it")
        except (EOFError, ConnectionError):
            result = Failed("FAILED: its process crashed")
        if isinstance(result, Exception):
            self.close()
        return result

    def finish(self, seconds: float) -> Any:
        """The last stage, after which the process gives its memory back."""
        result = self.advance(seconds)
        self.close()
        return result

    def close(self) -> None:
        self._process.kill()
        self._process.join()
