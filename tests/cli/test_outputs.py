"""An output is replaced only by a whole one, whatever the command and the format."""

import os
import resource
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from psstream import mrd
from psstream.cli import simulate as simulate_command
from psstream.cli.main import main
from psstream.export import dicom
from psstream.lab import ScanPlan, simulate
from tests.export.helpers import export, images_of, marked_frames, needs
from tests.service.helpers import as_bytes, wait_for

N_FRAMES = 30
SIMULATE = "simulate --matrix 24 --coils 2 --frames 8"


@pytest.fixture(scope="module")
def stream():
    scan = simulate(ScanPlan(rows=24, columns=32, coils=4, frames=N_FRAMES))
    return [mrd.HeaderText(mrd.header_bytes(scan.header)), *scan.messages()]


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_scan(tmp_path, monkeypatch, stream):
    monkeypatch.chdir(tmp_path)
    Path("scan.mrd").write_bytes(as_bytes(*stream, mrd.Close()))


@pytest.fixture
def psstream(capsys):
    def run(line, status=0):
        assert main(line.split()) == status
        return capsys.readouterr().err

    return run


def everything():
    """Every name here, hidden ones too, and each file's bytes."""
    return {str(path): path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def two_series(n_frames=3):
    return images_of(marked_frames(n_frames)) + images_of(marked_frames(n_frames), image_series_index=2)


@pytest.mark.parametrize("output", ["out.h5", "out.cfl", "out --format dicom"])
def test_a_scan_that_gives_no_image_fails_and_replaces_nothing(psstream, output):
    psstream(f"recon scan.mrd -o {output}")
    before = everything()
    said = psstream(f"recon scan.mrd -o {output} --force --set output=cine", status=1)
    assert "no cine is made" in said
    assert "gave no image" in said
    assert everything() == before


def test_a_noise_measurement_succeeds_and_replaces_nothing(psstream):
    psstream(f"{SIMULATE} -o test.h5 --form earlier-noise")
    before = everything()
    psstream("recon test-noise.h5 -o test-truth.h5 --force")
    assert everything() == before
    psstream("recon test-noise.h5 -o none.h5")
    assert mrd.read_images("none.h5") == {}


@pytest.mark.parametrize(
    ("output", "partial"),
    [
        ("out.h5", "out-partial.h5"),
        ("out.nii.gz", "out-partial.nii.gz"),
        ("out.cfl", "out-partial.cfl"),
        ("out --format dicom", "out-partial/series1-final"),
    ],
)
def test_the_images_of_a_damaged_scan_go_beside_an_earlier_output(psstream, stream, output, partial):
    Path("damaged.mrd").write_bytes(as_bytes(*stream[: -4 * 10], b"\xff\xff"))
    psstream(f"recon scan.mrd -o {output}")
    before = everything()
    assert f"{partial} holds the first {N_FRAMES - 10} images" in psstream(
        f"recon damaged.mrd -o {output} --force", status=1
    )
    assert partial in everything()
    assert {name: data for name, data in everything().items() if not name.startswith("out-partial")} == before
    assert "out-partial2" in psstream(f"recon damaged.mrd -o {output} --force", status=1)


STALLING_RECON = """
import pathlib, sys, threading
from psstream.cli.main import main
from psstream.mrd import ImageWriter

append, count = ImageWriter.append, iter(range(1, 1000))

def stall(writer, image):
    append(writer, image)
    if next(count) % 5 == 0:
        pathlib.Path(f"{writer._path}.stalled").touch()
        threading.Event().wait(120)

ImageWriter.append = stall
if __name__ == "__main__":
    sys.exit(main())
"""


@pytest.mark.parametrize("sources", [["scan"], ["scan", "copy"]])
def test_sigterm_keeps_the_old_file_and_the_images_so_far_and_nothing_hidden(sources):
    Path("stalling.py").write_text(STALLING_RECON)
    Path("copy.mrd").write_bytes(Path("scan.mrd").read_bytes())
    Path("out").mkdir()
    for name in sources:
        Path(f"out/{name}-images.h5").write_text("precious")
    words = ["recon", *(f"{name}.mrd" for name in sources), "-o", "out", "--force", "--workers", "2"]
    with subprocess.Popen(
        [sys.executable, "stalling.py", *words], stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as process:
        try:
            wait_for(lambda: len(list(Path("out").glob("*.stalled"))) == len(sources))
        finally:
            # As a service manager does it, so that a worker hears it from its parent as well.
            os.killpg(process.pid, signal.SIGTERM)
        said = process.communicate()[1]
    assert process.returncode == -signal.SIGTERM
    assert not list(Path("out").glob(".*"))
    for name in sources:
        assert f"{name}-images-partial.h5 holds the first 5 images" in said
        assert len(mrd.read_images(f"out/{name}-images-partial.h5")[1]) == 5
        assert Path(f"out/{name}-images.h5").read_text() == "precious"


def test_many_scans_replace_no_series_unasked(psstream):
    Path("copy.mrd").write_bytes(Path("scan.mrd").read_bytes())
    Path("scan-images-series1-window.npy").write_text("precious")
    said = psstream(
        "recon scan.mrd copy.mrd -o . --format npy --workers 1 --set output=window,live", status=1
    )
    assert "scan-images-series1-window.npy exists" in said
    assert "The images are in" in said
    assert Path("scan-images-series1-window.npy").read_text() == "precious"


def test_an_interrupted_export_leaves_every_earlier_series(tmp_path, psstream, monkeypatch):
    assert export(tmp_path, two_series(), "out") == 0
    before, write = everything(), dicom.write_dicom

    def interrupt_the_second(movie, *others, **options):
        write(movie, *others, **options)
        if movie.name.startswith("series2"):
            raise KeyboardInterrupt

    monkeypatch.setattr(dicom, "write_dicom", interrupt_the_second)
    psstream("export images.h5 -o out --force", status=130)
    psstream("export images.h5 -o new/folder", status=130)
    assert everything() == before


def test_an_interrupted_simulation_keeps_scan_and_truth_a_pair(psstream, monkeypatch):
    def interrupt(scan):
        raise KeyboardInterrupt

    psstream(f"{SIMULATE} -o test.h5")
    before = everything()
    monkeypatch.setattr(simulate_command, "truth_images", interrupt)
    psstream(f"{SIMULATE} -o test.h5 --force --frames 9", status=130)
    assert everything() == before


def header_of(patient, study):
    return f"""<ismrmrdHeader><subjectInformation><patientID>{patient}</patientID></subjectInformation>
    <studyInformation><studyInstanceUID>2.25.{study}</studyInstanceUID></studyInformation></ismrmrdHeader>""".encode()


@pytest.mark.parametrize(
    ("patient", "study", "options", "status", "word"),
    [
        ("secret-1", 1, [], 0, None),
        ("secret-1", 2, [], 0, "warning: out also holds 1 series of another study"),
        ("secret-2", 2, [], 1, "error: out also holds 1 series of another patient"),
        ("secret-2", 2, ["--force"], 0, "warning: out also holds 1 series of another patient"),
    ],
)
def test_a_series_joins_another_patients_or_studys_only_with_a_word(
    capsys, patient, study, options, status, word
):
    assert export(Path(), two_series(), "out", "--series=1", xml=header_of("secret-1", 1)) == 0
    Path("out/broken.dcm").write_text("not DICOM")
    assert (
        export(Path(), two_series(), "out", "--series=2", *options, xml=header_of(patient, study)) == status
    )
    said = capsys.readouterr().err
    assert word in said if word else not said
    assert "secret" not in said
    assert set(os.listdir("out")) == {"broken.dcm", "series1-window", *["series2-window"] * (not status)}


@pytest.mark.parametrize("second", [header_of("secret-2", 2), None], ids=["another", "unnamed"])
def test_another_patients_series_is_never_replaced(capsys, second):
    assert export(Path(), two_series(), "out", "--series=1", xml=header_of("secret-1", 1)) == 0
    first = {name: content for name, content in everything().items() if name.startswith("out")}
    for _ in range(2):
        assert export(Path(), two_series(), "out", "--series=1", "--force", xml=second) == 0
        said = capsys.readouterr().err
        assert "goes to series1-window-patient2" in said
        assert "secret" not in said
    assert first.items() <= everything().items()
    assert set(os.listdir("out")) == {"series1-window", "series1-window-patient2"}


@pytest.mark.parametrize(
    ("command", "n_bytes"),
    [
        *((f"recon scan.mrd -o {name}", 9000) for name in ("out.h5", "out.cfl", "out --format dicom")),
        ("recon scan.mrd -o out.h5", 2),
        ("export scan.mrd -o out.cfl", 9000),
    ],
)
def test_an_input_that_is_cut_off_takes_a_free_name_but_replaces_nothing(psstream, command, n_bytes):
    whole = Path("scan.mrd").read_bytes()
    Path("scan.mrd").write_bytes(whole[:-n_bytes])
    psstream(f"{command} --force")
    assert list(Path().glob("out*"))
    assert not list(Path().glob("*partial*"))
    Path("scan.mrd").write_bytes(whole)
    psstream(f"{command} --force")
    Path("scan.mrd").write_bytes(whole[:-n_bytes])
    before = everything()
    said = psstream(f"{command} --force", status=1)
    assert "cut off" in said
    assert "out-partial" in said
    assert before.items() < everything().items()
    assert all(name.startswith("out-partial") for name in everything().keys() - before.keys())


def test_files_of_an_earlier_export_are_named_and_kept(capsys):
    assert export(Path(), two_series(), "out.npy") == 0
    Path("out-notes.npy").write_text("mine")
    assert export(Path(), two_series(), "out.npy", "--series=1", "--force") == 0
    assert capsys.readouterr().err.endswith("this output: out-series1-window.npy, out-series2-window.npy\n")
    assert len(list(Path().glob("out*"))) == 4


@contextmanager
def room_for(n_bytes):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize(
    "output", ["out", "out.npy", "out.cfl", "out.mat", "out.nii.gz", "out.gif", "out.png"]
)
def test_lack_of_room_is_one_line_and_costs_nothing(psstream, output):
    frames = np.random.default_rng(0).integers(0, 4000, (3, 128, 128), np.uint16)
    assert export(Path(), images_of(frames), output) == 0
    before = everything()
    with room_for(20_000):
        said = psstream(f"export images.h5 -o {output} --force", status=1)
    (line,) = said.splitlines()
    assert line.startswith("psstream: error: [Errno 27] File too large: 'out")
    assert everything() == before


@needs("ffmpeg")
def test_a_video_that_ffmpeg_could_not_finish_replaces_nothing(tmp_path, psstream, monkeypatch):
    assert export(tmp_path, two_series(), "out.mp4", "--series=1") == 0
    Path("ffmpeg").write_text("#!/bin/sh\necho 'Error writing trailer: No space left on device' >&2\n")
    Path("ffmpeg").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    before = everything()
    assert "No space left" in psstream("export images.h5 -o out.mp4 --series 1 --force", status=1)
    assert everything() == before


@pytest.mark.parametrize(
    "line",
    [
        "inspect link.png -o link.png",
        "export link.hdr -o link.hdr --format npy",
        "export scan-series1-window.npy -o scan.npy",
        f"{SIMULATE} --cine cine-truth.npy -o cine.h5",
        "replay scan.mrd --json settings.json -o settings.json",
    ],
)
def test_no_command_writes_over_any_of_its_inputs(psstream, line):
    Path("link.png").symlink_to("scan.mrd")
    Path("settings.json").write_text("{}")
    assert export(Path(), two_series(), "link.cfl", "--series=1") == 0
    Path("scan-series1-window.npy").symlink_to("images.h5")
    np.save("cine-truth.npy", marked_frames())
    Path("cine-truth.h5").symlink_to("cine-truth.npy")
    before = everything()
    assert "is the input file itself" in psstream(f"{line} --force", status=1)
    assert everything() == before
