"""Compile the `programs` for an A100, with no device. Arguments choose among them by name.

`make accelerator-test` runs this, in an environment that holds the CUDA plugin. Compiling needs no
network, so the plugin is given none: this refuses to start where there is one.

With XLA_FLAGS=--xla_dump_to=FOLDER, the files whose names hold "thunk_sequence" list the GPU's
kernels in their order.
"""

import os
import re
import socket
import sys
import time

_TUNNELS = "(ip|sit|tunl|gre|erspan)"  # some kernels put these in each namespace, unconnected
if [name for _, name in socket.if_nameindex() if not re.match(_TUNNELS, name)] != ["lo"]:
    sys.exit("run this in a network namespace of its own, as `make accelerator-test` does")
os.environ["JAX_PLATFORMS"] = "cpu"

import jax  # noqa: E402
from jax.experimental.topologies import get_topology_desc  # noqa: E402
from programs import PROGRAMS, with_inputs  # noqa: E402

A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 85_100_068_864,
    "memory_bandwidth": 2_039_040_000_000,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "thread_dim_limit_x": 1024,
    "thread_dim_limit_y": 1024,
    "thread_dim_limit_z": 64,
}


def two_cards():
    jax.devices()  # loads the plugin
    fields = " ".join(f"{name}: {value}" for name, value in A100.items())
    device = f"gpu_device_info {{ cuda_compute_capability {{ major: 8 }} {fields} }}"
    config = f'platform_name: "CUDA" device_description_str: "A100" {device}'
    return get_topology_desc(platform="cuda", target_config=config, topology="1x1x2").devices


def check(name, devices):
    function, inputs = with_inputs(name, lambda count: jax.sharding.Mesh(devices[:count], "rows"))
    start = time.perf_counter()
    program = function.lower(*inputs).compile()
    text, memory = program.as_text(), program.memory_analysis().temp_size_in_bytes

    found = re.findall(r"python_\w*callback|lapack_|xla_cpu", text)
    assert not found, f"{name} holds a host call or a CPU's code: {set(found)}"
    assert ("all-reduce" in text) == (name == "sharded"), name
    assert name != "sharded" or "f32[1024,2048]" not in text, "a device holds the whole matrix"
    counts = [text.count(f" {operation}(") for operation in ("while", "fusion", "sort")]
    return name, f"{memory / 1e6:.3g}", *counts, f"{time.perf_counter() - start:.0f}"


if __name__ == "__main__":
    devices = two_cards()
    print("on an A100 | MB beyond the data | loops | fusions | sorts | seconds", flush=True)
    for name in sys.argv[1:] or PROGRAMS:
        print(*check(name, devices), sep=" | ", flush=True)
