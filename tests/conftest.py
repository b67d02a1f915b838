import gc
import os

# The suite spends its time compiling, so it trades the speed of the compiled code for that.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false "
    "--xla_llvm_disable_expensive_passes=true --xla_cpu_parallel_codegen_split_count=1",
)
os.environ["MPLBACKEND"] = "Agg"

import jax
import pytest

import phjax as ph

ph.enable_x64()
jax.config.update("jax_include_full_tracebacks_in_locations", False)
# Tracing makes millions of long-lived objects, which the collector would otherwise keep rescanning.
gc.set_threshold(200_000, 50, 1000)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Each executable holds memory maps, and a process may have only so many."""
    yield
    jax.clear_caches()
    gc.collect()
