"""What comes out of the default chain, and when."""

import subprocess
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from psstream.gadgets import final, gather
from psstream.gadgets.items import Turn
from psstream.lab import score
from psstream.lab.forms import with_forms
from psstream.pipeline import (
    ChainRun,
    Gadget,
    GadgetError,
    Link,
    Output,
    Pictures,
    Scan,
    ScanReport,
    find_chains,
)
from psstream.recon import get_method, method_names, prepare
from psstream.recon.methods import tikhonov
from psstream.recon.subspace.placement import Placement
from tests.gadgets.helpers import frame_numbers, pixels, run, send, small_scan

PATIENCE = 30


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def test_each_output_is_a_series_with_every_frame_once_in_order(service):
    scan = with_forms(small_scan(), "oblique")
    series, status = send(service, scan, output="final,live,window", pixels="uint16")
    navigators = [readout.header for readout in scan.messages()][32::4]
    assert status.images == {"window": 72, "live": 72, "final": 72}
    for number, (kind, images) in enumerate(zip(("window", "live", "final"), series, strict=True), start=1):
        assert {(image.header.image_series_index, image.meta["psstream_output"][0]) for image in images} == {
            (number, kind)
        }
        assert [image.header.image_index for image in images] == list(range(1, 73))
        assert [image.header.repetition for image in images] == list(range(72))
        for image, navigator in zip(images, navigators, strict=True):
            assert image.data.shape == (1, 1, 37, 44)
            assert image.header.field_of_view == (88, 74, 8)
            assert image.header.acquisition_time_stamp == navigator.acquisition_time_stamp
            for name in ("position", "read_dir", "phase_dir", "slice_dir", "patient_table_position"):
                assert getattr(image.header, name) == pytest.approx(getattr(navigator, name), abs=1e-5)
            assert list(map(float, image.meta["ImageRowDir"])) == pytest.approx(navigator.read_dir, abs=1e-5)


def test_the_pixel_types_show_one_movie_on_one_steady_scale():
    scan = small_scan()
    (whole,), (real,), (both,) = (run(scan, pixels=kind)[0] for kind in ("uint16", "float", "complex"))
    assert [pixels(images).dtype for images in (whole, real, both)] == [np.uint16, np.float32, np.complex64]
    assert [images[0].header.image_type for images in (whole, real, both)] == [1, 1, 5]
    assert np.allclose(np.abs(pixels(both)), pixels(real))
    (scale,) = {float(image.meta["psstream_scale"][0]) for image in whole}
    assert np.abs(pixels(whole) - scale * pixels(real)).max() <= 0.501
    assert 2000 < pixels(whole).max() <= 4095


def test_float_pixels_keep_the_datas_units():
    scan = with_forms(small_scan(), "no-noise", "scale=1000")
    (images,), _ = run(scan)
    assert pixels(images).mean() == pytest.approx(1000 * scan.truth.mean(), rel=0.03)


def test_clipping_is_said():
    messages = list(small_scan().messages())
    for readout in messages[32 + 4 * 45 :]:
        readout.data = readout.data * 3
    (images,), status = run(small_scan(), messages, pixels="uint16")
    assert pixels(images).max() == 4095
    assert any("clipped" in warning for warning in status.warnings)


@pytest.mark.parametrize("n_readouts", [2, 4 * 5, 4 * 37, 4 * 37 + 1, 4 * 55 + 1, 4 * 55 + 2])
def test_a_scan_may_end_anywhere_and_its_last_partial_frame_counts(n_readouts):
    series, _ = run(
        small_scan(), list(small_scan().messages())[: 32 + n_readouts], output="window,live,final"
    )
    assert [frame_numbers(images) for images in series] == [list(range(-(-n_readouts // 4)))] * 3


@pytest.mark.parametrize("n_readouts", [0, 33])
def test_a_scan_without_imaging_is_an_error(n_readouts):
    with pytest.raises(GadgetError, match=r"no usable readouts|no imaging readout"):
        run(small_scan(), list(small_scan().messages())[:n_readouts])


def test_streamed_frames_are_as_good_as_a_converged_solve_of_the_same_history():
    scan = small_scan(frames=37 + 12 * 18, breathing=1.5)
    expected = []
    for stop in range(55, scan.n_frames + 1, 18):
        part = slice(4 * max(0, stop - 110), 4 * stop)
        arrays = scan.kspace[part], scan.rows[part], scan.is_navigator[part]
        system = prepare(*arrays, scan.n_rows, scan.noise, rank=8).system()
        expected.append(tikhonov.refine(system, 0.03, None, tolerance=1e-5).frames(slice(-18, None)))
    converged = score(np.concatenate(expected), scan.truth[37:])
    (paper,), _ = run(scan, method="tikhonov", history=1.5, **{"lambda": 0.03})
    (adaptive,), _ = run(scan, method="adaptive", history=1.5)
    paper, adaptive = (score(pixels(images)[37:], scan.truth[37:]) for images in (paper, adaptive))
    assert (paper.psnr, paper.moving_psnr) == pytest.approx((converged.psnr, converged.moving_psnr), abs=0.3)
    assert adaptive.psnr > converged.psnr
    assert adaptive.moving_psnr > converged.moving_psnr


class Held:
    """The default chain with a gate before the solver, fed by hand."""

    def __init__(self, scan, **settings):
        self.gate, self.outputs = threading.Event(), []
        gate = self.gate
        gate.set()

        class Gate(Gadget):
            accepts = (Turn,)

            def process(self, item):
                assert gate.wait(PATIENCE)
                yield item

        chain = find_chains().default
        place = [link.name for link in chain.links].index("solve")
        chain = replace(chain, links=(*chain.links[:place], Link("gate", Gate), *chain.links[place:]))
        self.report = ScanReport("test")
        settings = chain.resolve({"rank": 8, "pixels": "float"} | settings)
        self.run = ChainRun(chain, Scan(scan.header, settings, self.report), self.outputs.append)
        self._messages = list(scan.messages())
        self._sent = 0
        # Arrival times are given, so the test's own speed does not matter: real time, a minute ago.
        self._began = time.monotonic() - 60

    def feed(self, n_frames):
        for number in range(self._sent, min(len(self._messages), 32 + 4 * n_frames + 1)):
            self.run.put(self._messages[number], self._began + 0.0034 * number)
            self._sent += 1

    def images(self, kind):
        return [item.image for item in self.outputs if isinstance(item, Output) and item.kind == kind]


def test_with_the_solver_stuck_live_frames_go_on_and_hops_are_then_merged():
    scan = small_scan(frames=340)
    held = Held(scan, output="window,live")
    held.feed(40)
    wait_until(lambda: len(held.images("window")) == 37)
    held.gate.clear()
    held.feed(340)
    wait_until(lambda: len(held.images("live")) == 340)
    assert len(held.images("window")) == 37
    assert not held.report.snapshot().live_trusted
    held.gate.set()
    held.run.finish()
    status = held.report.snapshot()
    assert frame_numbers(held.images("window")) == list(range(340))
    assert status.merged_hops >= 6
    assert {image.meta["psstream_trusted"][0] for image in held.images("live")[115:]} == {"0"}
    assert any("too far behind" in warning for warning in status.warnings)
    assert any("merges hops" in warning for warning in status.warnings)
    assert status.given_up.keys() >= {"iterations", "residual step"}
    assert score(pixels(held.images("window")), scan.truth).psnr > 41


def test_without_catchup_timing_changes_no_image():
    scan = small_scan(frames=150)
    expected, _ = run(scan, output="window,live")
    slow, quick = (Held(scan, output="window,live", catchup=False) for _ in range(2))
    slow.gate.clear()
    slow.feed(150)
    slow.gate.set()
    for stop in range(37, 150, 10):
        quick.feed(stop)
        wait_until(lambda stop=stop: len(quick.images("window")) == stop)
    quick.feed(150)
    for held in (slow, quick):
        held.run.finish()
        assert (held.report.snapshot().merged_hops, held.report.snapshot().given_up) == (0, {})
        for kind, images in zip(("window", "live"), expected, strict=True):
            assert np.array_equal(pixels(held.images(kind)), pixels(images))


def test_live_frames_of_an_unpaced_replay_use_fresh_solutions():
    scan = small_scan(frames=300, breathing=1.5)
    # All at one moment that has yet to come, so that a busy machine is never behind the scan.
    held, arrived = Held(scan, output="live"), time.monotonic() + 3600
    for message in scan.messages():
        held.run.put(message, arrived)
    held.run.finish()
    hurried = held.images("live")
    (paced,), _ = run(scan, output="live")
    assert score(pixels(hurried), scan.truth).psnr > score(pixels(paced), scan.truth).psnr - 1


def test_live_frames_are_distrusted_after_the_patient_moves():
    _, still = run(small_scan(frames=200), output="live")
    _, moved = run(small_scan(frames=200, shift_at=2.62), output="live")
    assert still.live_trusted
    assert not moved.live_trusted
    assert moved.unexplained > 3 * still.unexplained
    assert any("live frames" in warning for warning in moved.warnings)


def test_maps_and_basis_recover_after_the_patient_moves():
    scan = small_scan(frames=400, shift_at=1.5)
    (images,), _ = run(scan, history=1.5)
    assert score(pixels(images)[-100:], scan.truth[-100:]).psnr > 42


def test_slices_that_take_long_turns_are_paused_and_resumed(monkeypatch):
    monkeypatch.setattr(gather, "_PAUSE_SECONDS", 0.3)
    clean = small_scan(frames=120)
    scan = with_forms(clean, "slices")
    messages = list(scan.messages())
    noise, first, second = messages[:32], messages[32:512], messages[512:]
    turns = first[:240] + second[:240] + first[240:] + second[240:]
    for number, readout in enumerate(turns):
        readout.header.acquisition_time_stamp = clean.time_stamp(number)
    series, _ = run(scan, noise + turns, output="window,live")
    for number, images in enumerate(series):
        assert frame_numbers(images) == list(range(120))
        assert score(pixels(images), scan.expected(clean.truth, number // 2)).psnr > 38


@pytest.mark.parametrize("method", method_names())
def test_every_method_gives_final_frames_as_it_does_on_arrays(service, method):
    scan = small_scan(frames=36)
    problem = prepare(scan.kspace, scan.rows, scan.is_navigator, scan.n_rows, scan.noise, rank=8)
    (images,), _ = send(service, scan, method=method, output="final")
    assert score(pixels(images), get_method(method).run(problem).frames()).psnr > 50


def test_lsqr_streams_and_says_that_it_has_no_use_for_lambda():
    scan = small_scan(frames=200)
    (images,), status = run(scan, method="lsqr", **{"lambda": 0.1})
    assert score(pixels(images)[-36:], scan.truth[-36:]).psnr > 35
    assert any("lambda has no effect" in warning for warning in status.warnings)


def test_a_long_final_is_spooled_and_solved_in_parts(monkeypatch):
    monkeypatch.setattr(final, "MOST_FRAMES_AT_ONCE", 70)
    monkeypatch.setattr(final, "_SPOOL_MEMORY_BYTES", 1000)
    scan = small_scan(frames=200)
    (images,), status = run(scan, output="final")
    assert status.solves == 3
    assert frame_numbers(images) == list(range(200))
    assert score(pixels(images), scan.truth).psnr > 42


def numbered(images):
    headers = (image.header for image in images)
    return [(header.image_series_index, header.image_index, header.repetition) for header in headers]


def test_more_than_65535_frames_go_on_in_a_further_series():
    class Late(Gadget):
        """Has the scan start at frame 65,500, which would take half a minute to reach."""

        accepts = (Pictures,)

        def process(self, item):
            later = [65_500 + stamp.index for stamp in item.stamps]
            stamps = [replace(one, index=n, repetition=n) for one, n in zip(item.stamps, later, strict=True)]
            yield replace(item, stamps=stamps)

    chain = find_chains().default
    *others, last = chain.links
    (first, second), _ = run(small_scan(), chain=replace(chain, links=(*others, Link("late", Late), last)))
    assert numbered(first) == [(1, frame + 1, frame) for frame in range(65_500, 65_535)]
    assert numbered(second) == [(1001, frame - 65_534, frame % 65_536) for frame in range(65_535, 65_572)]
    assert frame_numbers(first + second) == list(range(65_500, 65_572))


def test_imaging_lines_correct_live_frames_for_breathing(monkeypatch):
    scan = small_scan(frames=300, breathing=2)
    (corrected,), _ = run(scan, output="live")
    monkeypatch.setattr(Placement, "next", lambda self, frame: replace(self, gram=0 * self.gram))
    (plain,), _ = run(scan, output="live")
    corrected, plain = (score(pixels(images), scan.truth) for images in (corrected, plain))
    assert corrected.psnr > plain.psnr + 0.5
    assert corrected.moving_psnr > plain.moving_psnr + 0.5


WARMED = """
import sys
from numba.core.event import install_recorder
from psstream.lab.forms import with_forms
from psstream.pipeline import find_chains
from tests.gadgets.helpers import run, small_scan

scans = [with_forms(small_scan(), "partial-fourier", "calibration")]
scans.append(small_scan(sampling="comb", lines_per_frame=9))
find_chains().default.warm_up()
# The lock is taken to load a kernel from the cache, too.
with install_recorder("numba:compiler_lock") as recorder:
    for scan in scans:
        for method in ("adaptive", "tikhonov"):
            run(scan, output="window,live,final", method=method)
sys.exit(len(recorder.buffer) > 0)
"""


def test_a_warmed_chain_compiles_nothing_during_a_scan():
    subprocess.run([sys.executable, "-c", WARMED], cwd=Path(__file__).parents[2], check=True)


def test_a_lasting_rise_in_signal_is_not_taken_for_spikes():
    messages = list(small_scan().messages())
    for readout in messages[32 + 4 * 45 :]:
        readout.data = readout.data * 1000
    (images,), status = run(small_scan(), messages)
    assert len(images) == 72
    assert status.dropped["spike"] <= 4
