"""Most tests run a program once on a few numbers, so compiling it well would be all their cost."""

import jax
from jax._src import compiler

# JAX 0.10 has no public switch for these, which cut its compile time by a further factor of three.
QUICKER = [("xla_cpu_use_fusion_emitters", False), ("xla_cpu_parallel_codegen_split_count", 1)]
_usual_options = compiler.get_compile_options if jax.__version_info__ < (0, 11) else None


def _quicker_options(*args, **kwargs):
    options = _usual_options(*args, **kwargs)
    options.env_option_overrides = [*options.env_option_overrides, *QUICKER]
    return options


def compile_quickly(wanted=True):
    jax.config.update("jax_disable_most_optimizations", wanted)
    if _usual_options is not None:
        compiler.get_compile_options = _quicker_options if wanted else _usual_options
