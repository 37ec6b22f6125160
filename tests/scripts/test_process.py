"""The command as a process of its own."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from jaxalloc.solvers._runtime.cache import _folder, trim

COMMAND = str(Path(sys.executable).with_name("jaxalloc"))
EXAMPLE = str(Path(__file__).parents[2] / "examples" / "two_creators.toml")
PLAN = ["plan", EXAMPLE, "--period", "0.1", "--json"]


def run(arguments, folder, **variables):
    environment = {key: value for key, value in (os.environ | variables).items() if value}
    done = subprocess.run(
        arguments, cwd=folder, env=environment, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    return done


def traffic(done):
    return [creator["traffic"] for creator in json.loads(done.stdout)["creators"]]


def test_help_imports_nothing_heavy(tmp_path):
    done = run([COMMAND, "--help"], tmp_path, PYTHONPROFILEIMPORTTIME="1")
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "solve" in done.stdout
    assert "typer" in imported
    assert not imported & {"jax", "numpy", "polars", "matplotlib"}


def test_cache_folder_that_cannot_be_made_is_done_without(tmp_path):
    # A file in the way stops root as well, which permissions would not.
    (tmp_path / "file").touch()
    done = run([COMMAND, *PLAN], tmp_path, JAX_COMPILATION_CACHE_DIR=str(tmp_path / "file" / "in"))
    assert traffic(done) == pytest.approx([1, 0])
    assert done.stderr == ""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux reads XDG_CACHE_HOME")
def test_runs_beside_the_users_own_modules_and_caches_in_their_folder(tmp_path):
    (tmp_path / "scripts").mkdir()
    for name in ("solvers.py", "validation.py", "scripts/__init__.py"):
        (tmp_path / name).write_text("raise RuntimeError('the wrong module')\n")
    variables = {"JAX_COMPILATION_CACHE_DIR": "", "XDG_CACHE_HOME": str(tmp_path / "cache")}
    done = run([COMMAND, *PLAN], tmp_path, PYTHONPATH=str(tmp_path), **variables)
    assert traffic(done) == pytest.approx([1, 0])
    entries = {path: path.read_bytes()[:40] for path in (tmp_path / "cache" / "jaxalloc").iterdir()}
    assert entries

    for path, stump in entries.items():
        path.write_bytes(stump)
    done = run([COMMAND, *PLAN], tmp_path, **variables)
    assert traffic(done) == pytest.approx([1, 0]) and done.stderr == ""
    assert all(path.stat().st_size > 40 for path in entries)


@pytest.mark.parametrize(
    "setting", [{"JAX_ENABLE_COMPILATION_CACHE": "false"}, {"JAX_COMPILATION_CACHE_MAX_SIZE": "1"}]
)
def test_the_cache_obeys_the_settings_of_jax(tmp_path, setting):
    code = (
        "from jaxalloc.solvers._runtime.cache import use_cache; use_cache(); "
        "import jax; jax.numpy.ones(3)"
    )
    run([sys.executable, "-c", code], tmp_path, JAX_COMPILATION_CACHE_DIR=str(tmp_path), **setting)
    assert not any(tmp_path.iterdir())


def test_entries_are_stamped_as_jax_needs_under_a_size_limit(tmp_path):
    # The process ends as a killed one would, so the stamps cannot wait for its exit.
    code = (
        "from jaxalloc.solvers._runtime.cache import use_cache; use_cache(); import jax, os; "
        "jax.numpy.ones(3); os._exit(0)"
    )
    folder = tmp_path / "shared cache"
    run([sys.executable, "-c", code], tmp_path, JAX_COMPILATION_CACHE_DIR=folder.as_uri())
    assert list(tmp_path.iterdir()) == [folder]
    entries = {path.name.removesuffix("-cache") for path in folder.glob("*-cache")}
    assert entries and entries == {p.name.removesuffix("-atime") for p in folder.glob("*-atime")}
    trim(folder, 0)
    assert not any(folder.iterdir())


def test_a_cache_on_another_machine_is_done_without(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert _folder("gs://bucket/cache") is None
    assert not any(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX limits")
@pytest.mark.parametrize("name", ["tidy.csv", "tidy.parquet"])
def test_a_full_disk_is_bad_input_and_leaves_nothing(tmp_path, name):
    code = (
        "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (200, 200)); "
        "from jaxalloc.scripts._main import main; main()"
    )
    history = Path(__file__).parents[1] / "samples" / "history_v1.csv"
    arguments = [sys.executable, "-B", "-c", code, "read", history, "--out", name]
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 2 and f"{name}: cannot be written" in done.stderr
    assert not any(tmp_path.iterdir())


def test_trimming_keeps_the_latest_entries_and_other_files(tmp_path):
    for age, name in enumerate(["new-cache", "middle-cache", "old-cache", "notes.txt"]):
        (tmp_path / name).write_bytes(b"x" * 10)
        os.utime(tmp_path / name, (1e9 - age, 1e9 - age))
    trim(tmp_path, 25)
    assert {path.name for path in tmp_path.iterdir()} == {"new-cache", "middle-cache", "notes.txt"}


# The command, held at the worst moment: its draft is written, and not yet moved into place.
HELD = """
import os, sys, threading
from jaxalloc.scripts._main import main

def hold(descriptor):
    print("held", file=sys.stderr, flush=True)
    threading.Event().wait(300)

os.fsync = hold
main()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(
    "name, status, words", [("SIGINT", 130, "Interrupted.\n"), ("SIGTERM", 143, "Terminated.\n")]
)
def test_a_signal_leaves_no_draft_and_the_earlier_output_whole(tmp_path, name, status, words):
    (tmp_path / "plan.csv").write_text("earlier\n")
    arguments = [sys.executable, "-c", HELD, *PLAN, "--out", "plan.csv"]
    with subprocess.Popen(arguments, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert "held\n" in iter(process.stderr.readline, "")
            assert len(list(tmp_path.iterdir())) == 2
            process.send_signal(getattr(signal, name))
            assert process.wait(120) == status
            assert process.stderr.read() == words
        finally:
            process.kill()
    assert [path.name for path in tmp_path.iterdir()] == ["plan.csv"]
    assert (tmp_path / "plan.csv").read_text() == "earlier\n"
