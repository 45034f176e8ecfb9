"""Every kind of stream on a clock of the test's own: on time, late, and at a scanner's pace."""

import gc
import os
import subprocess
import sys
import time
from dataclasses import replace
from functools import cache
from itertools import cycle
from pathlib import Path

import numpy as np
import pytest

from psstream.lab import ScanPlan, score_heart, simulate
from psstream.pipeline import ChainRun, Output, Scan, ScanReport, find_chains
from psstream.recon.preparation import average
from psstream.recon.subspace.recursion import FilterState
from psstream.recon.subspace.tracker import Tracker
from psstream.recon.terms.second_maps import with_second_maps
from tests.gadgets.helpers import frame_numbers, pixels, run

N_FRAMES = 72
RADIAL = {"trajectory": "radial", "navigator_lines": 0, "lines_per_frame": 8, "phase_field_of_view": 1}
KINDS = {
    "paper": {"frames": 280},
    "radial": RADIAL,
    "navigated": RADIAL | {"navigator_lines": 1, "lines_per_frame": 7},
    "comb": {"sampling": "comb", "lines_per_frame": 8, "frames": 160},
}


@cache
def scan_of(kind, **changes):
    """Bright fat is still falling to its steady state as the warm-up ends."""
    options = {"rows": 32, "columns": 32, "coils": 8, "frames": N_FRAMES, "repetition_time_ms": 4.0}
    return simulate(ScanPlan.realistic(**options | KINDS[kind] | changes))


@cache
def on_time(kind):
    return run(scan_of(kind), rank="auto", output="window,live")[0]


class Clocked:
    """The default chain. Readouts arrive 4 ms apart, and the clock reads `late` seconds after the newest."""

    def __init__(self, scan, late, chain=None, **settings):
        chain, self.report, self.items, self.now = chain or find_chains().default, ScanReport("test"), [], 0.0
        shared = Scan(scan.header, chain.resolve({"pixels": "float"} | settings), self.report)
        shared.clock = lambda: self.now + late
        self.run, self._messages = ChainRun(chain, shared, self.items.append), enumerate(scan.messages())

    def feed(self, n_readouts=10**9):
        for _, (number, message) in zip(range(n_readouts), self._messages, strict=False):
            self.now = 0.004 * number
            self.run.put(message, self.now)

    def images(self, kind):
        return [item.image for item in self.items if isinstance(item, Output) and item.kind == kind]

    def wait_for(self, kind, n_images):
        deadline = time.monotonic() + 30
        while len(self.images(kind)) < n_images:
            assert time.monotonic() < deadline
            time.sleep(0.002)

    def finish(self):
        self.feed()
        self.run.finish()
        return self.report.snapshot()


def is_trusted(images):
    return np.array([image.meta["psstream_trusted"] == ["1"] for image in images])


def without(name):
    chain = find_chains().default
    return replace(chain, links=tuple(link for link in chain.links if link.name != name))


@pytest.mark.parametrize("kind", KINDS)
def test_a_late_stream_gives_up_effort_and_no_frame_changes_its_brightness_unmarked(kind):
    scan = scan_of(kind)
    clocked = Clocked(scan, 60, output="window,live")
    status = clocked.finish()
    assert (status.given_up.keys() >= {"iterations", "residual step"}) == (kind != "comb")
    for output, wanted in zip(("window", "live"), on_time(kind), strict=True):
        images = clocked.images(output)
        assert frame_numbers(images) == list(range(scan.n_frames))
        ratios = pixels(images)[:, 8:24, 8:24].mean((1, 2)) / pixels(wanted)[:, 8:24, 8:24].mean((1, 2))
        assert np.abs(ratios - 1)[is_trusted(images)].max() < 0.08
    windows = clocked.images("window"), on_time(kind)[0]
    late, timely = (score_heart(pixels(images), scan.truth).moving_psnr for images in windows)
    assert late > timely - 2


@pytest.mark.parametrize("kind", KINDS)
def test_every_hop_runs_conjugate_gradients(kind, monkeypatch):
    iterations, advance = [], Tracker.advance

    def noted(tracker, *arguments):
        yield from advance(tracker, *arguments)
        iterations.append(tracker.model.convergence.iterations)

    monkeypatch.setattr(Tracker, "advance", noted)
    run(scan_of(kind), rank="auto")
    assert len(iterations) > 4
    assert min(iterations) >= 1


@pytest.mark.parametrize("kind", ["radial", "navigated"])
def test_frames_are_filtered_once_and_the_window_is_the_same_without_the_live_gadget(kind, monkeypatch):
    scan, wanted, filtered, step = scan_of(kind), on_time(kind)[0], [], FilterState.next
    monkeypatch.setattr(
        FilterState, "next", lambda state, *given: filtered.append(given[0]) or step(state, *given)
    )
    run(scan, rank="auto", output="window,live")
    assert 45 < len(filtered) == len(set(map(id, filtered)))
    (window,), _ = run(scan, chain=without("live"), rank="auto", output="window,live")
    assert np.array_equal(pixels(window), pixels(wanted))


REPEATED = """
import hashlib
from tests.gadgets.test_schedule import KINDS, on_time, pixels
print([hashlib.sha256(pixels(images)).hexdigest() for kind in KINDS for images in on_time(kind)])
"""


def test_images_repeat_to_the_bit_on_one_thread_and_on_three():
    printed = {
        subprocess.check_output(
            [sys.executable, "-c", REPEATED],
            cwd=Path(__file__).parents[2],
            env=os.environ | {"PSSTREAM_THREADS": threads},
        )
        for threads in "13"
    }
    assert len(printed) == 1


@pytest.mark.parametrize(("kind", "warm_up"), [("paper", 8), ("radial", 12)])
def test_at_a_scanners_pace_a_marked_preview_runs_until_the_warm_up_is_solved(kind, warm_up):
    scan = scan_of(kind)
    clocked, size = Clocked(scan, 0, output="window,live", warmup=warm_up), scan.plan.readouts_per_frame
    clocked.feed(32 + 20 * size + 2)
    clocked.wait_for("live", 20)
    clocked.feed(5 * size)
    clocked.wait_for("live", 25)
    assert clocked.images("window") == []
    clocked.feed((scan.n_frames - 30) * size)
    clocked.wait_for("window", 1)
    status, live = clocked.finish(), clocked.images("live")
    is_preview = np.array(["psstream_preview" in image.meta for image in live])
    assert frame_numbers(live) == frame_numbers(clocked.images("window")) == list(range(scan.n_frames))
    assert is_preview[:25].all()
    assert not is_preview[-1]
    assert not is_trusted(live)[is_preview].any()
    assert "preview" in live[0].meta["ImageComments"][0]
    assert np.corrcoef(pixels(live)[22].ravel(), scan.truth[22].ravel())[0, 1] > 0.7
    assert not any("psstream_preview" in image.meta for image in clocked.images("window"))
    assert not any("frames 0 " in text for text in status.warnings)


def test_a_replay_that_runs_ahead_gets_no_preview():
    clocked = Clocked(scan_of("paper"), 0, output="live", warmup=10)
    for message in scan_of("paper").messages():
        clocked.run.put(message, 0.0)
    clocked.run.finish()
    assert not any("psstream_preview" in image.meta for image in clocked.images("live"))


def test_a_frame_that_loses_all_but_its_navigator_costs_no_other():
    scan, lost = scan_of("navigated"), 45
    messages = list(scan.messages())
    for readout in messages[-8 * (N_FRAMES - lost) :][scan.plan.n_navigators : 8]:
        readout.data = np.full_like(readout.data, np.nan)
    for images, clean in zip(
        run(scan, messages, rank="auto", output="window,live")[0], on_time("navigated"), strict=True
    ):
        assert frame_numbers(images) == list(range(N_FRAMES))
        got, wanted = (
            score_heart(pixels(one)[lost + 3 :], scan.truth[lost + 3 :]) for one in (images, clean)
        )
        assert got.moving_psnr > wanted.moving_psnr - 1


def test_a_live_frame_is_judged_by_its_own_readouts():
    scan, spoiled = scan_of("radial"), 50
    messages = list(scan.messages())
    for readout in messages[-8 * (N_FRAMES - spoiled) :][:8]:
        readout.trajectory = readout.trajectory[:, ::-1].copy()
    (live,), _ = run(scan, messages, rank="auto", output="live")
    trusted = [image.meta["psstream_trusted"] == ["1"] for image in live]
    assert all(trusted[:spoiled])
    assert not trusted[spoiled]


def test_a_term_may_come_and_go_from_one_update_to_the_next(monkeypatch):
    scan, turns, shapes = scan_of("comb", frames=260), cycle((True, False)), set()

    def term(encoding, maps):
        encoding = with_second_maps(encoding, maps) if next(turns) else encoding
        shapes.add(encoding.shape)
        return encoding

    monkeypatch.setattr(average, "TERMS", (term,))
    series, _ = run(scan, rank="auto", hop=0.1, output="window,live")
    assert [frame_numbers(images) for images in series] == [list(range(260))] * 2
    assert len(shapes) > 1


def test_a_tracker_is_freed_without_the_collector():
    gc.collect()
    gc.disable()
    try:
        run(scan_of("radial"), list(scan_of("radial").messages())[:300], output="window,live")
        assert not any(type(one) is Tracker for one in gc.get_objects())
    finally:
        gc.enable()
