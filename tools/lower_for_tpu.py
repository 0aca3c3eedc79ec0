"""Lower the `programs` for a TPU with `jax.export`. Arguments choose among them by name.

This shows that JAX has a TPU rule for every operation, and that none needs the host or float64.
It needs no plugin, and so cannot show that the TPU's compiler accepts the result.
"""

import re
import sys
import time

import jax
from programs import PROGRAMS, with_inputs


def check(name):
    function, inputs = with_inputs(
        name, lambda count: jax.sharding.AbstractMesh((count,), ("rows",))
    )
    start = time.perf_counter()
    exported = jax.export.export(function, platforms=["tpu"])(*inputs)
    text = exported.mlir_module()

    found = re.findall(r"@\w*python_\w*callback|@lapack_|@xla_cpu|[<x]f64>", text)
    assert not found, f"{name} holds a host call, a CPU's code or float64: {set(found)}"
    assert (exported.nr_devices > 1) == (name == "sharded"), name
    return name, text.count("stablehlo.while"), f"{time.perf_counter() - start:.0f}"


if __name__ == "__main__":
    print("lowered for a TPU | loops | seconds", flush=True)
    for name in sys.argv[1:] or PROGRAMS:
        print(*check(name), sep=" | ", flush=True)
