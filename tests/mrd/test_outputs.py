"""The one writer: several outputs take their names together, or none does."""

import os
import re
import signal

import pytest

from psstream.mrd import atomic
from psstream.mrd.atomic import Outputs


def contents(folder):
    return {str(path.relative_to(folder)): path.read_text() for path in folder.rglob("*") if path.is_file()}


def write_pair(folder, overwrite, meanwhile=lambda: None):
    with Outputs(overwrite) as outputs:
        for name in ("a.cfl", "a.hdr"):
            outputs.file(folder / name).write_text("new")
        meanwhile()


@pytest.fixture
def pair(tmp_path):
    for name in ("a.cfl", "a.hdr"):
        (tmp_path / name).write_text("old")
    return tmp_path


def test_a_name_that_is_taken_meanwhile_sends_the_whole_set_aside(tmp_path):
    with pytest.raises(FileExistsError, match=r"the result is in .*a-new\.cfl, .*a-new\.hdr"):
        write_pair(tmp_path, False, lambda: (tmp_path / "a.hdr").write_text("other"))
    assert contents(tmp_path) == {"a.hdr": "other", "a-new.cfl": "new", "a-new.hdr": "new"}


def test_an_exchange_that_fails_half_way_is_undone(pair, monkeypatch):
    def replace(source, target):
        if target.name == "a.hdr":
            raise PermissionError("not allowed")
        os.rename(source, target)

    monkeypatch.setattr(atomic.os, "replace", replace)
    with pytest.raises(PermissionError, match="Nothing was replaced"):
        write_pair(pair, True)
    assert contents(pair) == {"a.cfl": "old", "a.hdr": "old", "a-new.cfl": "new", "a-new.hdr": "new"}


def test_ctrl_c_waits_for_an_exchange_that_has_begun(pair, monkeypatch):
    def replace(source, target):
        signal.raise_signal(signal.SIGINT)
        os.rename(source, target)

    monkeypatch.setattr(atomic.os, "replace", replace)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            write_pair(pair, True)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert contents(pair) == {"a.cfl": "new", "a.hdr": "new"}


def test_a_file_that_is_put_into_a_folder_meanwhile_is_not_deleted_with_it(tmp_path):
    series = tmp_path / "dicom/series1"
    series.mkdir(parents=True)
    (series / "1").write_text("old")

    def write():
        with Outputs(overwrite=True) as outputs:
            (outputs.folder(series, re.compile(r"\d")) / "1").write_text("new")
            (series / "notes").write_text("mine")

    with pytest.raises(FileExistsError, match="never replaced"):
        write()
    assert contents(tmp_path) == {
        "dicom/series1/1": "old",
        "dicom/series1/notes": "mine",
        "dicom-new/series1/1": "new",
    }


def test_links_are_written_through_but_never_to_an_input(pair):
    link = pair / "link"
    link.symlink_to("a.cfl")
    with pytest.raises(FileExistsError, match="the input file itself"):
        Outputs(True, [pair / "a.cfl"]).file(link)
    with Outputs(True) as outputs:
        outputs.file(link).write_text("new")
        with pytest.raises(ValueError, match="share the name"):
            outputs.file(pair / "a.cfl")
    assert link.is_symlink()
    assert contents(pair) == {"a.cfl": "new", "a.hdr": "old", "link": "new"}
