import socket
import struct
import threading
import time
from contextlib import ExitStack, suppress

import pytest

from psstream import mrd
from psstream.pipeline import ConfigError
from psstream.service import Service, ServiceOptions
from tests.service.helpers import (
    OPENING,
    PATIENCE,
    Paint,
    Peer,
    as_bytes,
    converse,
    last_scan,
    readouts,
    scan_threads,
    texts,
    toy_service,
    values,
    wait_for,
)

CLOSE = mrd.Close()
LARGE_IMAGES = mrd.Text('{"parameters": {"side": 256}}')


def saved(folder):
    (path,) = folder.glob("*.images.h5")
    return values(mrd.read_images(path)[0])


def reset(peer):
    peer.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    peer.socket.close()


def test_two_scans_at_once_and_a_third_refused():
    with toy_service(max_scans=2) as service, Peer(service.port) as first, Peer(service.port) as second:
        first.send(*OPENING, *readouts(1, start=1))
        second.send(*OPENING, mrd.Text('{"parameters": {"gain": 5}}'), *readouts(1, start=1))
        assert values(first.take(1) + second.take(1)) == [1, 5]
        assert not service.monitor.ready
        for opening in (OPENING[:1], OPENING[1:]):
            refusal, close = converse(service.port, *opening)
            assert "limit of 2 scans" in refusal.text
            assert close == CLOSE
        assert isinstance(converse(service.port, mrd.Query("gadgetron::info"), CLOSE)[0], mrd.Response)
        second.send(*readouts(1, start=2), CLOSE)
        assert values(second.rest()) == [10]
        assert values(converse(service.port, *OPENING, *readouts(2), CLOSE)) == [0, 1]
        first.send(*readouts(1, start=2), CLOSE)
        assert values(first.rest()) == [2]
        assert service.monitor.status().scans_refused == 2


def test_scan_after_scan_is_never_refused():
    with toy_service(max_scans=1) as service:
        for _ in range(20):
            assert values(converse(service.port, *OPENING, *readouts(2), CLOSE)) == [0, 1]


def test_the_number_of_connections_is_bounded():
    with toy_service(max_connections=2) as service, Peer(service.port):
        with Peer(service.port):
            assert "limit of 2 connections" in texts(converse(service.port))
            assert (service.monitor.ready, service.monitor.open) == (False, True)
        wait_for(lambda: service.monitor.ready)
        assert values(converse(service.port, *OPENING, *readouts(2), CLOSE)) == [0, 1]


def test_a_stalled_client_gets_what_it_sent_and_is_ended():
    with toy_service(idle_timeout=0.3, settings={"hold": True}) as service:
        reply = converse(service.port, *OPENING, *readouts(2))
        assert values(reply) == [0, 1]
        assert "sent nothing for 0.3 s" in texts(reply)
        assert last_scan(service).outcome == "timed_out"


def test_a_client_may_send_everything_before_it_reads():
    with toy_service() as service, Peer(service.port) as peer:
        peer.send(*OPENING, LARGE_IMAGES, *readouts(100))
        wait_for(lambda: sum(scan.readouts for scan in service.monitor.status().current) == 100)
        peer.send(CLOSE)
        assert values(peer.rest()) == list(range(100))


def test_a_slow_reader_loses_nothing_when_the_bound_is_reached():
    with toy_service(unsent_bytes=1 << 16) as service, Peer(service.port) as peer:
        peer.send(*OPENING, LARGE_IMAGES, *readouts(100), CLOSE)
        time.sleep(0.2)
        assert values(peer.rest()) == list(range(100))


@pytest.mark.parametrize("unsent_bytes", [1 << 16, 1 << 30])
def test_a_client_that_never_reads_ends_its_own_scan_only(unsent_bytes):
    with toy_service(unsent_bytes=unsent_bytes, send_timeout=0.3) as service:
        with Peer(service.port) as peer:
            peer.send(*OPENING, LARGE_IMAGES, *readouts(200), CLOSE)
            assert values(converse(service.port, *OPENING, *readouts(2), CLOSE)) == [0, 1]
            last_scan(service, 2)
        ends = {scan.outcome: scan.message for scan in service.monitor.status().recent}
        assert ends == {"completed": None, "disconnected": "the client read nothing for 0.3 s"}
        wait_for(lambda: not scan_threads())


@pytest.mark.parametrize("count", [8, 200])
def test_images_that_a_client_has_not_taken_are_not_counted_as_delivered(count):
    with toy_service(send_timeout=0.3) as service, Peer(service.port) as peer:
        peer.send(*OPENING, LARGE_IMAGES, *readouts(count), CLOSE)
        scan, metrics = last_scan(service), service.monitor.metrics.exposition().decode()
        # The system may take one of these images for the client, and little more.
        assert scan.frames == scan.images.get("window", 0) <= 2
        assert f'psstream_frames_total{{output="window"}} {scan.frames}.0' in metrics
        assert f'psstream_latency_seconds_count{{output="window"}} {scan.frames}.0' in metrics
        assert (
            f"the client had not taken {count - scan.frames} of the {count} images by the end"
            in scan.warnings
        )
        if scan.outcome == "completed":
            assert values(peer.rest()) == list(range(count))


def test_a_client_that_never_reads_but_goes_on_sending_is_cut_off():
    with toy_service(unsent_bytes=1 << 16, send_timeout=0.2) as service, Peer(service.port) as peer:
        peer.send(*OPENING, LARGE_IMAGES)
        wait_for(lambda: peer.send(*readouts(2)) or service.monitor.status().scans_ended)
        assert "read nothing" in last_scan(service).message


def test_a_vanished_client_still_has_its_scan_solved_published_and_saved(tmp_path):
    published = []
    with toy_service(record=tmp_path, settings={"hold": True}) as service:
        service.monitor.subscribe(lambda scan_id, output, encoded: published.append(output.image))
        peer = Peer(service.port)
        peer.send(*OPENING, *readouts(5))
        wait_for(lambda: sum(scan.readouts for scan in service.monitor.status().current) == 5)
        reset(peer)
        assert last_scan(service).outcome == "disconnected"
        assert values(published) == saved(tmp_path) == [0, 1, 2, 3, 4]
        wait_for(lambda: not scan_threads())


def test_stopping_finishes_what_has_arrived(tmp_path):
    with ExitStack() as stack:
        service = stack.enter_context(toy_service(record=tmp_path, settings={"hold": True}))
        with Peer(service.port) as peer:
            peer.send(*OPENING, *readouts(5))
            stopper = threading.Thread(target=stack.pop_all().close)
            stopper.start()
            reply = peer.rest()
    stopper.join()
    assert values(reply) == saved(tmp_path) == [0, 1, 2, 3, 4]
    assert reply[5:] == [mrd.Text("ERROR    the server is shutting down\n"), CLOSE]
    with pytest.raises(ConnectionRefusedError):
        Peer(service.port)


def test_a_scan_during_warm_up_is_read_recorded_and_served(tmp_path):
    compiled = threading.Event()

    class Slow(Paint):
        @classmethod
        def warm_up(cls):
            compiled.wait(PATIENCE)

    # Far more than the sockets' buffers hold.
    stream = as_bytes(*OPENING, *readouts(400, samples=4096), CLOSE)
    with toy_service(Slow, wait=False, record=tmp_path) as service, Peer(service.port) as peer:
        peer.send(stream)
        wait_for(lambda: [path.stat().st_size for path in tmp_path.glob("*.mrd")] == [len(stream)])
        assert not service.monitor.ready
        compiled.set()
        assert values(peer.rest()) == list(range(400))


def test_reading_goes_on_while_a_gadget_works():
    release = threading.Event()

    class Busy(Paint):
        def process(self, item):
            release.wait(PATIENCE)
            return super().process(item)

    with toy_service(Busy) as service, Peer(service.port) as peer:
        peer.send(*OPENING, *readouts(50))
        wait_for(lambda: sum(scan.backlog for scan in service.monitor.status().current) == 49)
        release.set()
        assert len(values(peer.take(50))) == 50


@pytest.mark.parametrize(("settings", "cause"), [({"gian": "1"}, "'gian'"), ({"gain": "x"}, "not a number")])
def test_bad_settings_fail_at_start_up(settings, cause):
    with toy_service(wait=False, settings=settings) as service:
        with pytest.raises(ConfigError, match=cause):
            service.wait_ready()
        assert not service.monitor.ready


@pytest.mark.parametrize("taken", ["port", "http_port", "zmq_port"])
def test_a_port_in_use_is_named_and_the_others_are_released(taken):
    with socket.create_server(("127.0.0.1", 0)) as other:
        number = other.getsockname()[1]
        options = ServiceOptions(**{"port": 0, "http_port": 0, "zmq_port": 0, taken: number})
        with pytest.raises(OSError, match=f"port {number}"), Service(options):
            pass
    assert not [thread for thread in threading.enumerate() if thread.name == "psstream-accept"]


def test_connections_that_break_anywhere_leave_nothing_behind():
    stream = as_bytes(*OPENING, *readouts(3))
    with toy_service(max_scans=64) as service:
        for cut in range(0, len(stream), 131):
            with suppress(OSError), Peer(service.port) as peer:
                peer.send(stream[:cut])
                reset(peer)
        assert values(converse(service.port, *OPENING, *readouts(2), CLOSE)) == [0, 1]
        wait_for(lambda: not scan_threads())
        assert not service.monitor.running


def test_a_client_that_reads_last_still_gets_its_images_and_the_error():
    with toy_service(send_timeout=10) as service, Peer(service.port) as peer:
        peer.send(*OPENING, LARGE_IMAGES, *readouts(100), b"\xff\xff", *readouts(400, samples=4096), CLOSE)
        reply = peer.rest()
    assert values(reply) == list(range(100))
    assert "unknown message id" in texts(reply)
