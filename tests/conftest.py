import gc
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

# A test that compiles spends its time on that, so it gives up the speed of the compiled code.
QUICK_FLAGS = [
    "--xla_backend_optimization_level=0",
    "--xla_cpu_use_fusion_emitters=false",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
]


def xla_accepts(flags):
    """An unknown flag ends the process that reads it, so another one tries first."""
    probe = [sys.executable, "-c", "import jax; jax.numpy.ones(1)"]
    environment = os.environ | {"XLA_FLAGS": " ".join(flags)}
    return subprocess.run(probe, env=environment, capture_output=True, check=False).returncode == 0


# Set it to nothing to test under the compiler settings that users get.
if "XLA_FLAGS" not in os.environ:
    known = QUICK_FLAGS if xla_accepts(QUICK_FLAGS) else [flag for flag in QUICK_FLAGS if xla_accepts([flag])]
    os.environ["XLA_FLAGS"] = " ".join(known)
os.environ["MPLBACKEND"] = "Agg"
# The workers fill the cores, and then threads of BLAS only wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Left to choose, a plain call's engine would depend on the tests before it. Set it to xla to test that one.
os.environ.setdefault("PHJAX_ENGINE", "numpy")

import jax  # noqa: E402
import pytest  # noqa: E402

import phjax as ph  # noqa: E402
from phjax._core import engines  # noqa: E402

ph.enable_x64()
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_include_full_tracebacks_in_locations", False)
# Tracing makes millions of long-lived objects, which the collector would otherwise keep rescanning.
gc.set_threshold(200_000, 50, 1000)

MAPS, MOST_MAPS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")


def pytest_configure(config):
    """Modules and workers share compiled code, for one run.

    Under the size limit that `enable_cache` sets, JAX would list the whole folder after each compilation.
    """
    if not hasattr(config, "workerinput"):
        folder = os.environ["PHJAX_TEST_CACHE"] = tempfile.mkdtemp(prefix="phjax-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    jax.config.update("jax_compilation_cache_dir", os.environ["PHJAX_TEST_CACHE"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # One worker may read an entry that another is still writing, and then compiles for itself.
    config.addinivalue_line("filterwarnings", "ignore:Error (reading|writing) persistent compilation cache")


@pytest.fixture
def compiled():
    """Plain calls in this test run on XLA."""
    with ph.engine("xla"):
        yield


@pytest.fixture
def by_default(monkeypatch):
    """Plain calls choose their engine, as they do in a user's new process."""
    monkeypatch.delenv("PHJAX_ENGINE")
    monkeypatch.setattr(engines, "_work_done", {})


@pytest.fixture(params=["numpy", pytest.param("xla", marks=pytest.mark.exhaustive)])
def either_engine(request):
    with ph.engine(request.param):
        yield


def release_compiled_code():
    jax.clear_caches()
    gc.collect()


@pytest.fixture(autouse=True, scope="module")
def _release_after_each_module():
    yield
    release_compiled_code()


@pytest.fixture(autouse=True)
def _release_before_the_maps_run_out():
    """Each executable holds hundreds of memory maps, and XLA aborts when Linux grants no more."""
    yield
    if MOST_MAPS.exists() and MAPS.read_bytes().count(b"\n") > int(MOST_MAPS.read_text()) / 2:
        release_compiled_code()
