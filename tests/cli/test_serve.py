"""serve, replay and pipe, with the real chain."""

import io
import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import ismrmrd
import numpy as np
import pytest

from psstream import mrd
from psstream.cli.main import main
from psstream.lab import ScanPlan, simulate
from psstream.service import Service, ServiceOptions
from tests.service.helpers import Peer, as_bytes, texts, wait_for

N_FRAMES = 40
COMMAND = (sys.executable, "-m", "psstream")
FREE_PORTS = ("--port", "0", "--http-port", "0", "--zmq-port", "0")
SETTINGS = mrd.Text('{"parameters": {"catchup": "false", "pixels": "float", "rank": "6"}}')


@pytest.fixture(scope="module")
def scan():
    return simulate(ScanPlan(rows=24, columns=32, coils=4, frames=N_FRAMES))


@pytest.fixture(scope="module")
def stream(scan):
    header = mrd.HeaderText(mrd.header_bytes(scan.header) + b"\0junk")
    return [mrd.ConfigName("openrecon"), header, SETTINGS, *scan.messages()]


@pytest.fixture(scope="module")
def port(tmp_path_factory):
    options = ServiceOptions(port=0, http_port=0, zmq_port=0, noise_dir=tmp_path_factory.mktemp("noise"))
    with Service(options) as service:
        service.wait_ready()
        yield service.port


@pytest.fixture(scope="module")
def expected(port, stream):
    with Peer(port) as peer:
        peer.send(*stream, mrd.Close())
        images = pixels(peer.rest())
    assert images.shape == (N_FRAMES, 24, 32)
    assert images.dtype == np.float32
    return images


@pytest.fixture
def scan_file(tmp_path, scan):
    mrd.write_scan(tmp_path / "scan.h5", scan.header, scan.messages())
    return tmp_path / "scan.h5"


def pixels(messages):
    return np.array([message.data[0, 0] for message in messages if isinstance(message, mrd.Image)])


def saved(path):
    (images,) = mrd.read_images(path).values()
    return pixels(images)


def replay(port, *words):
    return main(["replay", "--port", str(port), "--speed", "0", *map(str, words)])


@contextmanager
def serve(*words, **variables):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [*COMMAND, "serve", *FREE_PORTS, *words], env=os.environ | variables, **pipes
    ) as process:
        try:
            yield process, int(process.stdout.readline().rpartition(":")[2])
        finally:
            process.kill()


def test_after_kill_9_the_recording_replays_to_the_same_images(tmp_path, stream, port, expected):
    data = as_bytes(*stream, mrd.encode(stream[-1])[:500])
    with serve("--record", tmp_path / "raw") as (process, doomed_port), Peer(doomed_port) as peer:
        peer.send(data)
        wait_for(lambda: [path.stat().st_size for path in tmp_path.glob("raw/*.mrd")] == [len(data)])
        process.kill()
    (recording,) = tmp_path.glob("raw/*.mrd")
    assert replay(port, recording, "-o", tmp_path / "out.h5") == 0
    np.testing.assert_array_equal(saved(tmp_path / "out.h5"), expected)


def test_sigterm_solves_sends_and_saves_what_has_arrived(tmp_path, stream, expected):
    with serve(PSSTREAM_RECORD=str(tmp_path), PSSTREAM_LOG_JSON="true") as (process, port):
        with Peer(port) as peer:
            peer.send(*stream)
            process.send_signal(signal.SIGTERM)
            reply = peer.rest()
        log = process.communicate()[1]
    assert process.returncode == 0
    assert "shutting down" in texts(reply)
    assert reply[-1] == mrd.Close()
    np.testing.assert_array_equal(pixels(reply), expected)
    np.testing.assert_array_equal(saved(*tmp_path.glob("*.images.h5")), expected)
    assert any(json.loads(line)["message"].startswith("Scan stopped") for line in log.splitlines())


def test_a_bad_setting_ends_the_server_at_start_up():
    result = subprocess.run(
        [*COMMAND, "serve", *FREE_PORTS, "--set", "rnak=3"], capture_output=True, text=True
    )
    assert result.returncode == 1
    assert "psstream: error: unknown setting 'rnak'" in result.stderr


def test_the_ports_are_bound_before_anything_heavy_is_imported():
    code = "import sys, psstream.cli.serve; print({'numba', 'scipy', 'h5py', 'fastapi'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("cut", [False, True])
def test_pipe_echoes_the_header_then_writes_images_and_close(stream, expected, cut):
    data = as_bytes(*stream[1:], b"\xf0" if cut else b"")
    result = subprocess.run([*COMMAND, "pipe"], input=data, capture_output=True)
    reply = list(mrd.Decoder().feed(result.stdout))
    assert result.returncode == cut
    assert (b"middle of a message" in result.stderr) == cut
    assert (reply[0], reply[-1]) == (stream[1], mrd.Close())
    np.testing.assert_array_equal(pixels(reply), expected)
    after_header = io.BytesIO(result.stdout[len(mrd.encode(stream[1])) :])
    theirs = ismrmrd.ProtocolDeserializer(after_header).deserialize()
    assert sum(isinstance(item, ismrmrd.Image) for item in theirs) == N_FRAMES


def test_replay_takes_settings_from_a_file_and_the_command_line(tmp_path, port, scan_file, expected):
    (tmp_path / "ui.json").write_text(SETTINGS.text.replace('"6"', '"3"') + "\r\n", "utf-16")
    words = [scan_file, "-o", tmp_path / "out.h5", "--json", tmp_path / "ui.json", "--set", "rank=6"]
    assert replay(port, *words) == 0
    np.testing.assert_array_equal(saved(tmp_path / "out.h5"), expected)


def test_replay_can_overrule_a_recorded_config(tmp_path, port, stream, capsys):
    (tmp_path / "scan").write_bytes(as_bytes(mrd.ConfigName("simplefft"), *stream[1:], mrd.Close()))
    assert replay(port, tmp_path / "scan", "-o", tmp_path / "out.h5") == 1
    assert "the server reports: unknown config 'simplefft'" in capsys.readouterr().err
    assert not (tmp_path / "out.h5").exists()
    assert replay(port, tmp_path / "scan", "--config", "") == 0
    assert f"received {N_FRAMES} images" in capsys.readouterr().out


def test_replay_of_a_damaged_file_fails_but_saves_the_images_before_the_damage(
    tmp_path, port, stream, expected
):
    (tmp_path / "scan").write_bytes(as_bytes(*stream, b"\xff\xff"))
    assert replay(port, tmp_path / "scan", "-o", tmp_path / "out.h5") == 1
    np.testing.assert_array_equal(saved(tmp_path / "out.h5"), expected)


def test_replay_overwrites_only_when_forced_and_never_its_input(tmp_path, port, scan_file, capsys):
    output = tmp_path / "out.h5"
    output.write_text("precious")
    for words, cause in (
        (["-o", output], "--force"),
        (["-o", scan_file, "--force"], "the input file itself"),
        (["-o", output, "--force", "--set", "rnak=3"], "unknown setting"),
    ):
        assert replay(port, scan_file, *words) == 1
        assert cause in capsys.readouterr().err
    assert output.read_text() == "precious"
    assert replay(port, scan_file, "-o", output, "--force") == 0
    assert len(saved(output)) == N_FRAMES


def test_a_replay_that_fails_or_gets_no_image_replaces_nothing(tmp_path, port, scan_file, stream, capsys):
    output = tmp_path / "out.h5"
    output.write_text("precious")
    assert replay(port, scan_file, "-o", output, "--force", "--set", "output=cine") == 1
    assert "gave no image" in capsys.readouterr().err
    (tmp_path / "damaged").write_bytes(as_bytes(*stream, b"\xff\xff"))
    assert replay(port, tmp_path / "damaged", "-o", output, "--force") == 1
    assert f"out-partial.h5 holds the first {N_FRAMES} images" in capsys.readouterr().err
    assert len(saved(tmp_path / "out-partial.h5")) == N_FRAMES
    assert output.read_text() == "precious"


def test_an_adjustment_scan_needs_no_image(port, scan_file, capsys):
    assert replay(port, scan_file, "--config", "default_measurement_dependencies.xml") == 0
    assert "received no images" in capsys.readouterr().out
