import json
import multiprocessing
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from psstream.cli.main import main
from psstream.lab.runner import run_cases
from tests.lab.cases import describe, stall_once


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_local_processes_share_the_threads_and_outlive_failures(monkeypatch):
    monkeypatch.setenv("PSSTREAM_THREADS", "6")
    outcomes = {outcome.case: outcome for outcome in run_cases(describe, range(6), workers=2)}
    assert outcomes.pop(2).error == "two is refused"
    assert "died twice" in outcomes.pop(3).error
    squares, processes, threads = zip(*(outcomes[case].result for case in (0, 1, 4, 5)), strict=True)
    assert (squares, set(threads)) == ((0, 1, 16, 25), {"3"})
    assert os.getpid() not in processes
    assert not {child.pid for child in multiprocessing.active_children()} & set(processes)


def test_a_single_worker_is_this_process():
    results = [(outcome.result, outcome.error) for outcome in run_cases(lambda n: 1 // n, [1, 0], workers=1)]
    assert results[0] == (1, None)
    assert results[1][1].startswith("ZeroDivisionError")


@pytest.fixture
def cluster(tmp_path):
    """A real scheduler and two workers on loopback: the address, and the workers by process id."""
    distributed = pytest.importorskip("distributed")
    file, processes = tmp_path / "scheduler.json", []

    def start(*words):
        options = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        command = [sys.executable, "-m", "dask", *words, *options, "--scheduler-file", file]
        environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(tmp_path)}
        processes.append(
            subprocess.Popen(
                command, cwd=Path(__file__).parents[2], env=environment, stderr=subprocess.DEVNULL
            )
        )

    try:
        start("scheduler", "--port", "0")
        for _ in range(2):
            start("worker", "--nthreads", "1", "--no-nanny")
        wait_for(lambda: file.exists() and file.read_text().rstrip().endswith("\n}"))
        address = json.loads(file.read_text())["address"]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, {process.pid: process for process in processes[1:]}
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_loses_no_case_when_a_worker_is_killed(cluster, tmp_path):
    address, workers = cluster
    marker = tmp_path / "stalled"

    def kill_the_stalled_worker():
        wait_for(marker.exists)
        workers[int(marker.read_text())].kill()

    with ThreadPoolExecutor(1) as pool:
        killed = pool.submit(kill_the_stalled_worker)
        outcomes = list(run_cases(stall_once, [(number, marker) for number in range(10)], scheduler=address))
        killed.result()
    assert sorted((outcome.case[0], outcome.result) for outcome in outcomes) == [(n, n**2) for n in range(10)]

    # The worker that is left must give a study the same results as this process does.
    words = ["study", "order", "--matrix", "24", "--phantoms", "2", "-o"]
    assert main([*words, str(tmp_path / "there"), "--scheduler", address]) == 0
    assert main([*words, str(tmp_path / "here"), "--workers", "1"]) == 0
    here, there = ((tmp_path / name / "results.csv").read_text() for name in ("here", "there"))
    assert here == there
