import errno
import os
import re
import shutil
from io import FileIO

import pytest

from psstream import mrd
from psstream.service import ServerError, recorder, send_scan
from tests.service.helpers import (
    HEADER,
    HEADER_MESSAGE,
    OPENING,
    Peer,
    as_bytes,
    converse,
    last_scan,
    readouts,
    texts,
    toy_service,
    values,
    wait_for,
)

CLOSE = mrd.Close()


def test_a_recording_is_the_bytes_that_came_and_replays_to_the_same_images(tmp_path):
    settings = mrd.Text('{"parameters": {"side": 3}}')
    stream = as_bytes(mrd.ConfigName("double"), HEADER_MESSAGE, settings, *readouts(4), CLOSE)
    with toy_service(record=tmp_path / "new") as service:
        first = converse(service.port, stream)[:-1]
    images, raw = sorted((tmp_path / "new").iterdir())
    assert re.fullmatch(r"\d{8}-\d{6}-[0-9a-f]{8}\.mrd", raw.name)
    assert raw.read_bytes() == stream
    with toy_service() as service, mrd.open_recording(raw) as recording:
        sent = {"config": recording.config, "parameters": recording.parameters, "speed": 0}
        again = send_scan("127.0.0.1", service.port, recording.header, recording.messages(), **sent).images
    assert values(first) == [0, 2, 4, 6]
    assert as_bytes(*first) == as_bytes(*again) == as_bytes(*mrd.read_images(images)[0])
    assert mrd.parse_header(mrd.read_image_header(images)) == HEADER


def test_a_scan_that_fails_is_recorded_to_its_end_even_after_a_pause(tmp_path):
    opening = (*OPENING, mrd.Text('{"parameters": {"fail": 0}}'))
    with toy_service(record=tmp_path) as service, Peer(service.port) as peer:
        peer.send(*opening, *readouts(1))
        assert "ERROR" in texts(peer.rest())
        peer.send(*readouts(9, start=1), CLOSE)
    (raw,) = tmp_path.iterdir()
    assert raw.read_bytes() == as_bytes(*opening, *readouts(10), CLOSE)


def test_a_client_that_would_stop_at_our_close_is_let_finish_first(tmp_path):
    with toy_service(record=tmp_path) as service, pytest.raises(ServerError, match="unknown config"):
        send_scan("127.0.0.1", service.port, HEADER, readouts(40), config="nonesuch")
    (raw,) = tmp_path.iterdir()
    assert raw.read_bytes() == as_bytes(mrd.ConfigName("nonesuch"), HEADER_MESSAGE, *readouts(40), CLOSE)


def test_a_refused_scan_is_recorded(tmp_path):
    stream = as_bytes(*OPENING, *readouts(7), CLOSE)
    with toy_service(record=tmp_path, max_scans=1) as service, Peer(service.port) as first:
        first.send(*OPENING, *readouts(1))
        first.take(1)
        assert "busy" in texts(converse(service.port, stream))
    assert stream in [path.read_bytes() for path in tmp_path.glob("*.mrd")]


@pytest.mark.parametrize("room", [0, 3000])
def test_a_full_disk_is_reported_and_imaging_goes_on(tmp_path, monkeypatch, room):
    class SmallDisk(FileIO):
        def write(self, data):
            if self.tell() >= room:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return super().write(data[: room - self.tell()])

    usage = shutil.disk_usage(tmp_path)._replace(free=0)
    monkeypatch.setattr(recorder, "FileIO", SmallDisk)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with toy_service(record=tmp_path) as service:
        reply = converse(service.port, *OPENING, *readouts(300), CLOSE)
        assert converse(service.port, mrd.ConfigName("isalive.xml"), CLOSE) == [CLOSE]
    status = service.monitor.status().recent[0]
    assert values(reply) == list(range(300))
    assert "WARNING  recording has stopped: No space left" in texts(reply)
    assert "WARNING  images are no longer being saved: No space left" in texts(reply)
    assert (status.outcome, len(status.warnings)) == ("completed", 2)
    assert [path.stat().st_size for path in tmp_path.iterdir()] == ([room] if room else [])


def test_a_folder_that_cannot_be_made_fails_at_start_up(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="file"), toy_service(record=tmp_path / "file"):
        pass


@pytest.mark.parametrize("with_folder", [True, False])
def test_a_recording_that_is_deleted_during_its_scan_is_whole_in_the_end(tmp_path, with_folder):
    folder, stream = tmp_path / "raw", (*OPENING, *readouts(6), CLOSE)
    with toy_service(record=folder) as service, Peer(service.port) as peer:
        peer.send(*stream[:5])
        peer.take(3)
        wait_for(lambda: list(folder.glob(".*.h5")))
        shutil.rmtree(folder)
        if not with_folder:
            folder.mkdir()
        peer.send(*stream[5:])
        told = texts(peer.rest())
        warnings = last_scan(service).warnings
    (raw,) = folder.iterdir()
    assert raw.read_bytes() == as_bytes(*stream)
    assert f"WARNING  the recording {raw.name} was deleted or moved" in told
    assert "WARNING  the file of images was deleted or moved" in told
    assert len(warnings) == 2 + with_folder


def test_a_folder_that_has_gone_is_made_again_for_the_next_scan(tmp_path):
    folder = tmp_path / "raw"
    with toy_service(record=folder) as service:
        folder.rmdir()
        told = texts(converse(service.port, *OPENING, *readouts(2), CLOSE))
    assert told == "WARNING  the folder of --record had gone, and was made again\n"
    assert sorted(path.suffix for path in folder.iterdir()) == [".h5", ".mrd"]
