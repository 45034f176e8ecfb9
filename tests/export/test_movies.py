import numpy as np
import pytest

from psstream.export import find_movies
from tests.export.helpers import FRAME_MS, export, images_of, marked_frames


def test_slices_and_channels_of_one_series_are_told_apart():
    frames = np.stack([marked_frames(4), 2 * marked_frames(4)], axis=1)[:, :, None]
    slices = [images_of(frames + number, ours=False, slice=number) for number in (0, 1)]
    movies = find_movies(image for pair in zip(*slices, strict=True) for image in pair)
    assert {movie.name: (len(movie), movie.frame(0)[0, 0, 0]) for movie in movies} == {
        "series1-slice0-channel0": (4, 10),
        "series1-slice0-channel1": (4, 20),
        "series1-slice1-channel0": (4, 11),
        "series1-slice1-channel1": (4, 21),
    }


@pytest.mark.parametrize("period", [34_560_000, 2**32])
def test_time_stamps_order_the_frames_across_a_wrap(period):
    images = images_of(marked_frames(100), ours=False)
    for number, image in enumerate(images):
        image.header.acquisition_time_stamp = (period - 100 + int(number * FRAME_MS / 2.5)) % period
    (movie,) = find_movies(images[::-1])
    assert movie.images == images
    assert movie.frame_ms == pytest.approx(FRAME_MS, abs=0.03)
    assert movie.is_even


def test_a_gated_cine_goes_by_the_time_after_the_trigger():
    images = images_of(marked_frames(3), [900, 0, 1800], ours=False)
    for phase, image in enumerate(images):
        image.header.phase, image.header.physiology_time_stamp = phase, (4 + 16 * phase, 0, 0)
    (movie,) = find_movies(images)
    assert (movie.clock, list(movie.times_ms)) == ("trigger", [10, 50, 90])


def test_a_pace_that_had_to_be_assumed_is_reported_and_can_be_given():
    images, warnings = images_of(marked_frames(3), ours=False, acquisition_time_stamp=0), []
    assert find_movies(images, frame_ms=30, warn=warnings.append)[0].frame_ms == 30
    assert not warnings
    assert find_movies(images, warn=warnings.append)[0].clock == "none"
    assert "--frame-ms" in warnings[0]


def test_a_slice_that_moves_is_reported():
    images, warnings = images_of(marked_frames(3)), []
    images[2].header.position = (0, 0, 0)
    find_movies(images, warn=warnings.append)
    assert "its slice moves" in warnings[0]


def test_rescaling_attributes_are_applied():
    meta = {"RescaleSlope": ["0.5"], "RescaleIntercept": ["-100"]}
    assert find_movies(images_of(marked_frames(1), meta=meta))[0].frame(0)[0, 0, 0] == -95


def test_each_series_gets_a_file_and_one_that_exists_stops_them_all(tmp_path, capsys):
    second = {"image_series_index": 2, "meta": {"psstream_output": ["../live"]}}
    images = images_of(marked_frames()) + images_of(marked_frames(), **second)
    (tmp_path / "out-series2.nii.gz").write_text("precious")
    assert export(tmp_path, images, "out.nii.gz") == 1
    assert "--force" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.glob("out*")] == ["precious"]
    assert export(tmp_path, images, "out.nii.gz", "--force") == 0
    assert export(tmp_path, images, "out.nii.gz", "--series=2") == 0
    names = {path.name for path in tmp_path.glob("out*")}
    assert names == {"out-series1-window.nii.gz", "out-series2.nii.gz", "out.nii.gz"}


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("out.avi", [], "cannot tell a format"),
        ("out.nii", ["--speed=2"], "--speed does not apply to nifti"),
        ("out.gif", ["--window=5,5"], "black value below"),
        ("out.gif", ["--series=7"], "no image series 7"),
        ("out.gif", ["--seconds=5,6"], "lasts 0.163 s"),
        ("out.png", ["--line=0,0,30,5"], "columns 0 to 29"),
        ("absent/out.gif", [], "cannot be written"),
        ("images.h5", ["--format=gif", "--force"], "is the input file"),
    ],
)
def test_a_bad_request_names_its_cause_and_writes_nothing(tmp_path, capsys, name, options, cause):
    assert export(tmp_path, images_of(marked_frames()), name, *options) == 1
    assert cause in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["images.h5"]
