"""What the benchmarks share: the populations, clocks and memory."""

import resource
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "build" / "bench"
PLATFORM = {"conversion": 1.0, "word_of_mouth": 20.0, "fee": 2.0, "discount_rate": 1.0}
sys.path.insert(0, str(ROOT / "tests"))


def population(size: int, **changes: Any) -> Any:
    """The benchmark population, as the tests draw it. JAX is loaded only now."""
    import cases

    return cases.population(size, **changes)


def seconds(run: Callable[[], Any]) -> float:
    """The wall time of one call."""
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def warm_seconds(run: Callable[[], Any]) -> float:
    """The median wall time of the calls that fit in about four seconds."""
    calls = [seconds(run)]
    while sum(calls) < 4 and len(calls) < 200:
        calls.append(seconds(run))
    return statistics.median(calls)


def peak_memory() -> float:
    """In MB. On Linux `ru_maxrss` starts from the parent's size, so the kernel is asked."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024**2
