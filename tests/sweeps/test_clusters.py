"""Several devices and several processes, all on the loopback interface."""

import json
import socket
import subprocess
import sys
import time

import jax
import pytest
from studies import assert_same_table, config, launch

import jaxconv as jc
from jaxconv.sweeps import hosts

pytestmark = pytest.mark.filterwarnings("ignore:The best .* end of its grid")
GIVEN = config(
    boundary="antireflective", method=["tikhonov", "cgls"], lam=[0.01, 0.1], iterations=3, seeds=7
)


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return f"127.0.0.1:{free.getsockname()[1]}"


def statuses(processes):
    try:
        return [process.wait(120) for process in processes]
    finally:
        for process in processes:
            process.kill()


def test_four_devices_give_the_same_table_and_send_nothing(tmp_path):
    script = f"""
import jax, jaxconv
from jaxconv.sweeps import shortcut, work
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_disable_most_optimizations", True)
compile_all, seen = work._compile, []
work._compile = lambda programs, progress: (seen.extend(programs), compile_all(programs, progress))
jaxconv.run({GIVEN!r}, "four", report=False)
texts = [program.executable.as_text() for program in seen]
assert len(texts) == 4 and all("num_partitions=4" in text for text in texts)
assert not any(w in t for t in texts for w in ("all-gather", "all-reduce", "all-to-", "collective"))
shortcut.sums_on_host = lambda study: False
jaxconv.run({GIVEN!r}, "sums", report=False)
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", script], cwd=tmp_path, check=True)
    jc.run(GIVEN, tmp_path / "one", report=False)
    assert len(json.loads((tmp_path / "four/run.json").read_text())["devices"]) == 4
    assert_same_table(tmp_path / "one", tmp_path / "four")
    assert_same_table(tmp_path / "one", tmp_path / "sums")


def test_sigterm_to_one_process_stops_both_and_the_run_resumes(tmp_path):
    given = config(lam=[0.01, 0.1], seeds=3000)
    flags = ["--coordinator", free_address(), "--processes", "2", "--process-id"]
    pair = [launch(tmp_path, given, "two", *flags, rank) for rank in "01"]
    while all(p.poll() is None for p in pair) and not list(tmp_path.glob("two/parts/*.npz")):
        time.sleep(0.002)
    pair[1].terminate()
    assert statuses(pair) == [130, 130] and not (tmp_path / "two/results.csv").exists()
    found = jc.run(given, tmp_path / "two", report=False)
    assert 0 < found.reused < found.points and found.failed == 0


def test_two_processes_give_one_table_and_outlast_a_slow_report(tmp_path):
    """JAX's limit of 300 s at the exit is cut to 1 s here, and the report takes 3 s."""
    script = f"""
import functools, sys, time, jax
from jaxconv import run
from jaxconv.sweeps import hosts, runner
jax.config.update("jax_disable_most_optimizations", True)
start = jax.distributed.initialize
jax.distributed.initialize = functools.partial(start, shutdown_timeout_seconds=1)
hosts.join("{free_address()}", 2, int(sys.argv[1]))
runner.write_report = lambda *_: time.sleep(3)
assert run({GIVEN!r}, "two", report=False).failed == 0
"""
    command = [sys.executable, "-W", "ignore", "-c", script]
    assert statuses([subprocess.Popen([*command, rank], cwd=tmp_path) for rank in "01"]) == [0, 0]
    jc.run(GIVEN, tmp_path / "one", report=False)
    assert_same_table(tmp_path / "one", tmp_path / "two")


def test_the_coordinator_listens_where_the_others_can_reach_it(monkeypatch):
    for address in ("127.0.0.1:7", "localhost:7", "[::1]:7", "192.0.2.1:7"):
        assert hosts.bind_address(address) == address
    own_name = [(socket.AF_INET, socket.SOCK_STREAM, 6, "", ("127.0.1.1", 0))]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: own_name)
    with pytest.warns(UserWarning, match="only this host can join"):
        assert hosts.bind_address("node1:7") == "node1:7"


@pytest.mark.parametrize("given, expected", [(None, "127.0.0.1:"), ("127.0.0.2:7", "127.0.0.2:7")])
def test_under_slurm_it_listens_on_the_coordinator_s_address_alone(given, expected, monkeypatch):
    job = {
        "JOB_ID": "5",
        "STEP_NODELIST": "127.0.0.1",
        "NTASKS": "2",
        "PROCID": "0",
        "LOCALID": "0",
    }
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    if given:
        monkeypatch.setenv("JAX_COORDINATOR_ADDRESS", given)
    calls = []
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    monkeypatch.setattr(jax.distributed, "initialize", lambda *a, **k: calls.append((a, k)))
    hosts.join(None, None, None)
    (((address, count, number), keywords),) = calls
    assert address.startswith(expected) and (count, number) == (2, 0)
    assert keywords == {"coordinator_bind_address": address}
