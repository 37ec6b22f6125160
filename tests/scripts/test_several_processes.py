"""Two real processes on loopback, against the answer of one."""

import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from cases import all_rules, population, realistic
from typer.testing import CliRunner

from jaxalloc.scripts._main import app

MAIN = "from jaxalloc.scripts._main import main; main()"
TOP = "traffic = 250\ndiscount_rate = 1\nfee = 2\nconversion = 1\nword_of_mouth = 20\n"
SAMPLES = Path(__file__).parents[1] / "samples"


@pytest.fixture
def start():
    """Start `python -c CODE ...` as one of two processes; ends whatever is left afterwards."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    started = []

    def start(number, *arguments, code=MAIN):
        run = ("--coordinator", address, "--processes", 2, "--process-id", number)
        command = [sys.executable, "-c", code, *map(str, (*arguments, *run))]
        pipes = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
        started.append(subprocess.Popen(command, text=True, **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def ended(processes, status=0):
    outputs = [process.communicate(timeout=300) for process in processes]
    assert [process.returncode for process in processes] == [status] * len(outputs), outputs
    return outputs


def alone(*arguments):
    return json.loads(CliRunner().invoke(app, list(map(str, arguments))).stdout)


def assert_same_creators(found, expected):
    found, expected = (pl.DataFrame(result["creators"]) for result in (found, expected))
    assert found.columns == expected.columns and found["name"].equals(expected["name"])
    np.testing.assert_allclose(found.drop("name"), expected.drop("name"), rtol=1e-9, atol=1e-11)


@pytest.fixture
def table():
    """An odd number of creators, with types in the second half only."""
    problem = population(201)
    fields = {key: np.asarray(getattr(problem, key)) for key in ("capability", "capacity")}
    names = [f"Zoë, no. {number}" for number in range(201)]
    columns = {"followers": np.asarray(problem.followers), "count": [1] * 190 + [3] * 11}
    return pl.DataFrame({"name": names} | fields | columns)


def stored(folder, table):
    folder.mkdir(exist_ok=True)
    table.write_csv(folder / "creators.csv")
    (folder / "p.toml").write_text(TOP + 'creators = "creators.csv"')
    return "plan", folder / "p.toml", "--period", 0.3, "--json"


@pytest.mark.slow
def test_each_process_reads_its_part_and_the_plan_is_that_of_one(start, table, tmp_path):
    expected = alone(*stored(tmp_path, table))
    # Each machine's copy is spoilt in the other's part, which it must therefore not read.
    commands = [stored(tmp_path / name, table) for name in "ab"]
    for name, row in (("a", 150), ("b", 80)):
        path, value = tmp_path / name / "creators.csv", str(table["capacity"][row]).encode()
        path.write_bytes(path.read_bytes().replace(value, b"x" * len(value)))
    both = [start(n, *commands[n], "--out", tmp_path / f"{n}.csv") for n in range(2)]
    (printed, _), (silent, _) = ended(both)
    assert_same_creators(json.loads(printed), expected)
    assert len(pl.read_csv(tmp_path / "0.csv")) == 201
    assert not silent and not (tmp_path / "1.csv").exists()


def test_a_fault_in_one_part_ends_both_and_names_its_row(start, table, tmp_path):
    table[180, "followers"] = -1.0
    command = stored(tmp_path, table)
    for printed, error in ended([start(number, *command) for number in range(2)], status=2):
        assert "creators.csv, row 182: followers is -1" in error and not printed


@pytest.mark.slow
def test_the_draws_of_a_calibration_are_shared_out(start):
    command = ("plan", SAMPLES / "calibrated_v1.toml", "--period", 7, "--json")
    (printed, _), _ = ended([start(number, *command) for number in range(2)])
    found, expected = json.loads(printed), alone(*command)
    assert_same_creators(found, expected)
    for key in ("npv", "gain_over_myopic"):
        ends = [[one["outlook"][key][end] for end in ("low", "high")] for one in (found, expected)]
        np.testing.assert_allclose(*ends, rtol=1e-9)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="holds a process up with a named pipe")
def test_a_lost_process_is_an_error_and_leaves_the_old_output(start, table, tmp_path):
    command, out = stored(tmp_path, table), tmp_path / "out" / "plan.csv"
    out.parent.mkdir()
    out.write_text("the last plan")
    os.mkfifo(pipe := tmp_path / "pipe.toml")
    first, second = start(0, *command, "--out", out), start(1, "plan", pipe, *command[2:])
    # The pipe opens for writing once the second process has joined, and waits to read it.
    writer = None
    while writer is None:
        assert second.poll() is None, second.communicate()
        try:
            writer = os.open(pipe, os.O_WRONLY | os.O_NONBLOCK)
        except OSError:
            time.sleep(0.05)
    second.kill()
    ((printed, error),) = ended([first], status=3)
    os.close(writer)
    assert "a process was lost" in error and "Traceback" not in error and not printed
    assert [path.read_text() for path in out.parent.iterdir()] == ["the last plan"]


SWEEP = """
import json, sys, jax, numpy as np
address, number = sys.argv[2], int(sys.argv[6])
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(
    address, 2, number, cluster_detection_method="deactivate", coordinator_bind_address=address
)
from jaxalloc import InputError
from jaxalloc.solvers import sweep

def worth(fee):
    return fee**2, jax.lax.axis_index("devices")

found = [column.tolist() for column in sweep(worth, np.arange(1.0, 6))]
try:
    sweep(worth, np.arange(1.0, 6) + number)
except InputError as error:
    print(json.dumps([*found, str(error)]))
"""


def test_a_sweep_is_shared_out_by_problem(start):
    for printed, _ in ended([start(number, code=SWEEP) for number in range(2)]):
        squares, workers, refusal = json.loads(printed.splitlines()[-1])
        assert squares == [1, 4, 9, 16, 25]
        assert workers == [0, 0, 0, 1, 1] and "differ in the batch" in refusal


@pytest.mark.parametrize(
    "options, message",
    [
        ("--processes 2", "Give all three"),
        ("--coordinator 127.0.0.1 --processes 2 --process-id 0", "HOST:PORT"),
        ("--coordinator 127.0.0.1:7311 --processes 2 --process-id 2", "from 0"),
    ],
)
def test_a_bad_launch_is_refused(options, message):
    result = CliRunner().invoke(app, ["plan", "p.toml", "--period", "1", *options.split()])
    assert result.exit_code == 2 and message in result.stderr


@pytest.mark.slow
def test_a_limited_plan_is_sharded_and_is_that_of_one_process(start, tmp_path):
    given = all_rules(realistic(601, churn=3e-4), categories=2)
    columns = {key: value for key, value in given.items() if np.ndim(value)}
    top = [f"{key} = {float(value)!r}" for key, value in given.items() if key not in columns]
    for name in ("whole", "0", "1"):
        (folder := tmp_path / name).mkdir()
        pl.DataFrame(columns).write_csv(folder / "creators.csv")
        (folder / "p.toml").write_text("\n".join([*top, 'creators = "creators.csv"']))
    # Each machine's copy is spoilt in the other's part, which it must therefore not read.
    for name, row in (("0", 550), ("1", 150)):
        path, value = tmp_path / name / "creators.csv", str(given["capacity"][row]).encode()
        assert value in path.read_bytes()
        path.write_bytes(path.read_bytes().replace(value, b"x" * len(value)))

    def command(name):
        return "plan", tmp_path / str(name) / "p.toml", "--period", 7, "--json"

    # Each process must hold half of the schedule, and one entry that pads it.
    spy = (
        "import jax; jax.config.update('jax_disable_most_optimizations', True)\n"
        "from jaxalloc.solvers._transcription.creators import sharded as s\n"
        "search = s.optimise_many\n"
        "def spy(*given):\n"
        "    found = search(*given); assert found.shares.addressable_data(0).shape[1] == 301\n"
        "    return found\n"
        "s.optimise_many = spy\n"
    )
    (printed, _), _ = ended([start(n, *command(n), code=spy + MAIN) for n in range(2)])
    found, expected = json.loads(printed), alone(*command("whole"))
    assert found["limit_prices"] == pytest.approx(expected["limit_prices"], rel=1e-4)
    assert found["gain_over_usual"] == pytest.approx(expected["gain_over_usual"], rel=1e-6)
    for key in ("traffic", "followers_after"):
        ours, theirs = ([row[key] for row in one["creators"]] for one in (found, expected))
        np.testing.assert_allclose(ours, theirs, rtol=1e-5)


def test_a_busy_port_is_named():
    with socket.create_server(("127.0.0.1", 0)) as holder:
        port = holder.getsockname()[1]
        run = f"--coordinator 127.0.0.1:{port} --processes 2 --process-id 0 --period 1"
        result = CliRunner().invoke(app, ["plan", str(SAMPLES / "problem_v1.toml"), *run.split()])
    assert result.exit_code == 2 and f"cannot listen on port {port}" in result.stderr
