import dataclasses
import logging
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack

import jsonschema
import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families
from websockets.sync.client import connect

from psstream.pipeline import ScanStatus
from psstream.service.monitor import RECENT_KEPT, Monitor
from psstream.service.web import WebServer
from psstream.service.web.connections import MOST_CONNECTIONS
from tests.service.web.helpers import PlayedScan, flat, next_message, serving


@pytest.fixture
def web():
    with serving() as pair:
        yield pair


def scrape(client):
    families = text_string_to_metric_families(client.get("/metrics").text)
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def test_readiness_follows_warm_up_and_the_scan_limit(web):
    monitor, client = web

    def readiness():
        reply = client.get("/readyz")
        return reply.status_code, reply.json()["status"]

    monitor.set_ready(False)
    assert readiness() == (503, "unavailable")
    assert client.get("/healthz").status_code == 200
    monitor.set_ready(True)
    first = PlayedScan(monitor, "1")
    assert readiness() == (200, "ok")
    PlayedScan(monitor, "2")
    assert readiness() == (503, "busy")
    first.end()
    assert readiness() == (200, "ok")


@pytest.mark.parametrize("sent", [b"", b"GET /status HTTP/1.1\r\n"])
def test_idle_connections_are_bounded_and_cost_no_probe_or_viewer_its_place(web, sent):
    monitor, client = web
    port = client.base_url.port
    with ExitStack() as stack:
        viewer = stack.enter_context(connect(f"ws://127.0.0.1:{port}/ws", proxy=None, max_queue=None))
        idle = []
        for _ in range(MOST_CONNECTIONS + 10):
            idle.append(stack.enter_context(socket.create_connection(("127.0.0.1", port), 30)))
            idle[-1].sendall(sent)
            assert client.get("/healthz", headers={"Connection": "close"}).status_code == 200
        assert [client.get(route).status_code for route in ("/readyz", "/metrics")] == [200, 200]
        assert [connection.recv(1) for connection in idle[:10]] == [b""] * 10
        PlayedScan(monitor, "new")
        assert (
            next_message(viewer, "status", lambda status: status["current"])["current"][0]["scan_id"] == "new"
        )


def test_status_holds_every_field_and_fits_its_schema(web):
    monitor, client = web
    for number in range(RECENT_KEPT + 3):
        PlayedScan(monitor, str(number)).end("failed", "a cause")
    scan = PlayedScan(monitor, "now")
    scan.send(flat(1), latency=0.1)
    scan.report.update(residual=float("nan"), solve_ms=np.float32(2.5), matrix=(6, 8))

    status, schema = client.get("/status").json(), client.get("/openapi.json").json()

    (current,) = status["current"]
    assert list(current) == [field.name for field in dataclasses.fields(ScanStatus)]
    assert (current["frames"], current["residual"], current["solve_ms"]) == (1, None, 2.5)
    assert current["latency_ms"]["window"]["p50"] >= 100
    assert [scan["scan_id"] for scan in status["recent"]] == [str(n) for n in range(RECENT_KEPT + 2, 2, -1)]
    reference = schema["paths"]["/status"]["get"]["responses"]["200"]["content"]["application/json"]["schema"]
    jsonschema.validate(status, reference | {"components": schema["components"]})
    assert schema["components"]["schemas"]["ScanStatus"]["properties"].keys() == current.keys()
    assert schema["paths"].keys() == {"/", "/healthz", "/readyz", "/status", "/metrics"}


@pytest.mark.parametrize("path", ["/docs", "/redoc"])
def test_no_page_loads_from_the_internet(web, path):
    assert web[1].get(path).status_code == 404


def test_counters_count_each_thing_once_across_scrapes_and_scans(web):
    monitor, client = web
    scan = PlayedScan(monitor)
    scan.report.count("readouts", 40)
    scan.report.tally("dropped", "non-finite")
    scan.report.timed("solve", 0.05)
    scan.report.measure_backlog = lambda: 7
    scan.report.measure_lag = lambda: (2.5, 4.0)
    scan.send(flat(1), "live", latency=0.6)
    scan.send(flat(1), "live", warming_up=True)
    assert scrape(client)["psstream_readouts_total",] == 40
    assert scrape(client)["psstream_backlog",] == 7
    assert scrape(client)["psstream_lag_seconds",] == 2.5
    scan.report.count("readouts", 2)
    scan.end("failed")
    PlayedScan(monitor, "2").end()
    monitor.refused()

    metrics = scrape(client)

    expected = {
        ("psstream_readouts_total",): 42,
        ("psstream_dropped_readouts_total",): 1,
        ("psstream_frames_total", "live"): 2,
        ("psstream_errors_total",): 1,
        ("psstream_scans_total", "completed"): 1,
        ("psstream_refused_total",): 1,
        ("psstream_backlog",): 0,
        ("psstream_lag_seconds",): 0,
        ("psstream_late_scans_total",): 1,
        ("psstream_scans_running",): 0,
        ("psstream_latency_seconds_count", "live"): 1,
        ("psstream_gadget_seconds_sum", "solve"): 0.05,
    }
    assert {key: metrics[key] for key in expected} == expected
    assert metrics["psstream_latency_seconds_sum", "live"] >= 0.6


@pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not installed")
def test_promtool_accepts_the_metrics(web):
    monitor, client = web
    scan = PlayedScan(monitor)
    scan.report.timed("solve", 0.05)
    scan.end()
    check = subprocess.run(
        ["promtool", "check", "metrics"], input=client.get("/metrics").text, capture_output=True, text=True
    )
    assert check.returncode == 0, check.stdout + check.stderr


def test_a_failing_listener_is_dropped_and_the_scan_goes_on(caplog):
    monitor = Monitor(1)
    monitor.subscribe(lambda *_: 1 / 0)
    scan = PlayedScan(monitor)
    scan.send(flat(1))
    scan.send(flat(2))
    assert [record.levelno for record in caplog.records] == [logging.ERROR]
    assert monitor.status().current[0].frames == 2


def test_a_taken_port_names_the_option(web):
    with pytest.raises(OSError, match="--http-port"):
        WebServer(Monitor(1), "127.0.0.1", web[1].base_url.port)


def test_binding_does_not_wait_for_the_web_framework():
    program = (
        "import sys; from psstream.service.monitor import Monitor;"
        "from psstream.service.web import WebServer;"
        "WebServer(Monitor(1), '127.0.0.1', 0).stop(); sys.exit('fastapi' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_misfit_and_what_was_given_up_are_in_the_metrics_under_few_labels(web):
    monitor, client = web
    calm, moved = PlayedScan(monitor, "calm"), PlayedScan(monitor, "moved")
    calm.report.update(misfit=float("nan"), rank=30, history_s=12.5, given_up={"iterations": 2})
    moved.report.update(misfit=3.5, untrusted_frames=4, rank=9, given_up={"iterations": 1})
    scrape(client)
    moved.report.update(untrusted_frames=7, given_up={"iterations": 1} | {str(n): 1 for n in range(100)})
    metrics = scrape(client)
    assert [metrics[f"psstream_{name}",] for name in ("misfit", "rank", "history_seconds")] == [3.5, 30, 12.5]
    given_up = {key[1]: value for key, value in metrics.items() if key[0] == "psstream_given_up_hops_total"}
    assert (len(given_up), given_up["iterations"], sum(given_up.values())) == (17, 3, 103)
    moved.end()
    metrics = scrape(client)
    assert (metrics["psstream_misfit",], metrics["psstream_untrusted_frames_total",]) == (0, 7)
