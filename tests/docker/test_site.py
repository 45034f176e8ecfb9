"""The shipped HAProxy and Prometheus files, run by the real programs on loopback."""

import os
import re
import shutil
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from threading import Event

import httpx
import pytest
import yaml

from psstream.lab import ScanPlan, simulate
from psstream.mrd import Flag
from psstream.service import ServerError, Service, ServiceOptions, send_scan
from tests.export.helpers import needs

DOCKER = Path(__file__).parents[2] / "docker"
TOKEN = "a-token-for-tests"
SCAN = simulate(ScanPlan(rows=24, columns=32, coils=4, frames=40))


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def get(port, path, **headers):
    return httpx.get(f"http://127.0.0.1:{port}{path}", headers=headers, trust_env=False, timeout=60)


@contextmanager
def replica(folder):
    ports = {"port": 0, "http_port": 0, "zmq_port": 0}
    with Service(ServiceOptions(**ports, noise_dir=folder, token=TOKEN, max_scans=1)) as service:
        service.wait_ready()
        yield service


class Site:
    def __init__(self, stack, folder):
        self.stacks = [stack.enter_context(ExitStack()) for _ in range(2)]
        self.replicas = [own.enter_context(replica(folder)) for own in self.stacks]
        listeners = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(2)]
        self.port, self.statistics_port = (listener.getsockname()[1] for listener in listeners)
        descriptors = [listener.fileno() for listener in listeners]
        addresses = {"MRD_BIND": f"fd@{descriptors[0]}", "STATS_BIND": f"fd@{descriptors[1]}"}
        for number, service in enumerate(self.replicas, 1):
            addresses[f"REPLICA{number}"] = f"127.0.0.1:{service.port}"
            addresses[f"REPLICA{number}_HTTP_PORT"] = str(service.http_port)
            assert get(service.http_port, "/readyz").status_code == 200
        command = ["haproxy", "-db", "-f", DOCKER / "haproxy.cfg"]
        proxy = stack.enter_context(
            subprocess.Popen(command, env=os.environ | addresses, pass_fds=descriptors)
        )
        stack.callback(proxy.kill)
        self.wait_for_ready(2)

    def wait_for_ready(self, count):
        line = f'haproxy_backend_active_servers{{proxy="ready"}} {count}'
        wait_until(lambda: line in get(self.statistics_port, "/metrics").text)

    def send(self, messages=None, header=SCAN.header):
        return send_scan("127.0.0.1", self.port, header, messages or SCAN.messages(), speed=0, timeout=120)

    def scans_ended(self):
        wait_until(lambda: not any(service.monitor.running for service in self.replicas))
        return [service.monitor.status().scans_ended for service in self.replicas]


@pytest.fixture
def site(tmp_path):
    with ExitStack() as stack:
        yield Site(stack, tmp_path)


@needs("haproxy")
def test_scans_go_on_with_the_noise_that_a_stopped_replica_measured(site):
    noise = [message for message in SCAN.messages() if message.header.flags & Flag.NOISE]
    imaging = [message for message in SCAN.messages() if not message.header.flags & Flag.NOISE]
    site.send(noise, replace(SCAN.header, measurement_id="noise"))
    measured = site.scans_ended().index(1)
    site.stacks[measured].close()
    survivor = site.replicas[1 - measured]
    # At once, before HAProxy's checks can have noticed.
    for _ in range(2):
        reply = site.send(imaging, replace(SCAN.header, noise_dependency="noise"))
        assert len(reply.images) == SCAN.n_frames
        site.scans_ended()
        assert survivor.monitor.status().recent[0].noise.startswith("stored")


@needs("haproxy")
def test_a_replica_that_is_not_ready_gets_no_scan(site):
    site.replicas[0].monitor.set_ready(False)
    site.wait_for_ready(1)
    for _ in range(2):
        site.send()
        site.scans_ended()
        site.wait_for_ready(1)
    assert site.scans_ended() == [0, 2]


@needs("haproxy")
def test_two_scans_take_a_replica_each_and_a_third_is_told_why_not(site):
    release = Event()

    def held():
        yield from SCAN.messages()
        release.wait(120)

    with ThreadPoolExecutor() as pool:
        replies = [pool.submit(site.send, held()) for _ in range(2)]
        try:
            site.wait_for_ready(0)
            with pytest.raises(ServerError, match="busy"):
                site.send()
        finally:
            release.set()
    assert [len(reply.result().images) for reply in replies] == [SCAN.n_frames] * 2


@needs("promtool")
def test_promtool_accepts_the_configuration(tmp_path):
    for name in ("prometheus.yml", "alerts.yml"):
        shutil.copy(DOCKER / name, tmp_path)
    (tmp_path / "token").write_text(TOKEN)
    report = subprocess.check_output(["promtool", "check", "config", tmp_path / "prometheus.yml"], text=True)
    assert "rules found" in report


@needs("promtool")
def test_promtool_accepts_the_metrics_and_the_alerts_use_real_ones(tmp_path):
    jobs = yaml.safe_load((DOCKER / "prometheus.yml").read_text())["scrape_configs"]
    target = jobs[0]["static_configs"][0]["targets"][0]
    with replica(tmp_path) as service:
        send_scan("127.0.0.1", service.port, SCAN.header, SCAN.messages(), speed=0)
        metrics = get(service.http_port, "/metrics", Host=target, Authorization=f"Bearer {TOKEN}").text
    subprocess.run(["promtool", "check", "metrics"], input=metrics, text=True, check=True)
    for name in re.findall(r"psstream_\w+", (DOCKER / "alerts.yml").read_text()):
        assert f"\n{name} " in metrics


def test_the_health_check_passes_a_busy_service_and_fails_an_absent_one(tmp_path):
    def check(port):
        environment = os.environ | {"PSSTREAM_HTTP_PORT": str(port)}
        return subprocess.run([sys.executable, "-I", DOCKER / "healthcheck.py"], env=environment).returncode

    with replica(tmp_path) as service, socket.socket() as unused:
        service.monitor.set_ready(False)
        assert check(service.http_port) == 0
        unused.bind(("127.0.0.1", 0))
        assert check(unused.getsockname()[1]) == 1
