import gc
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import jax
import pytest
from hypothesis import HealthCheck, settings
from shapes import check_shapes

check_shapes()
jax.config.update("jax_enable_x64", True)
# Each core has a worker, and on tables this small more threads only wait for each other.
os.environ.setdefault("POLARS_MAX_THREADS", "1")

# Compiling is most of the suite's time; workers, and the commands that tests start, share it.
CACHE = Path(__file__).parent.parent / ".cache"
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(CACHE))
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
# That halves it. Commands in a process of their own still run the optimised code.
jax.config.update("jax_disable_most_optimizations", True)
# These halve it again. XLA reads them once, and aborts on one that it does not know.
HASTY = {
    "XLA_FLAGS": "--xla_cpu_use_fusion_emitters=false --xla_llvm_disable_expensive_passes=true "
    f"--xla_cpu_parallel_codegen_split_count=1 {os.environ.get('XLA_FLAGS', '')}"
}
START_XLA = "import jax; jax.jit(abs)(1)"
with mock.patch.dict(os.environ, HASTY):
    if subprocess.run([sys.executable, "-c", START_XLA], capture_output=True).returncode == 0:
        jax.jit(abs)(1)
# Traces make millions of objects that last, and collecting among them took a tenth of the time.
gc.set_threshold(100_000, 20, 100)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """A compiled program takes hundreds of memory mappings, and past Linux's 65,530 XLA crashes."""
    maps = Path("/proc/self/maps")
    if maps.exists() and len(maps.read_bytes().splitlines()) > 40_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def never_traced():
    """A context in which JAX must trace nothing, `but` functions of some names."""
    traces = []

    def listen(event, duration, **details):
        traces.extend([details] * event.endswith("jaxpr_trace_duration"))

    @contextmanager
    def watch(but=()):
        traces.clear()
        yield
        assert [one for one in traces if one["fun_name"] not in but] == []
        traces.clear()
        jax.jit(lambda value: value)(1.0)
        assert traces, "the listener must hear a trace when there is one"

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield watch
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="session")
def public_data():
    """Other people's data, which the repository does not hold."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("JAXALLOC_PUBLIC_DATA", folder))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent; set JAXALLOC_PUBLIC_DATA to their folder")
    return folder
