"""Streams that follow their frames one by one: on time, late, and with the work shared between threads."""

import gc
import threading
import time
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

from psstream.gadgets import handover, track
from psstream.lab import ScanPlan, score_heart, simulate
from psstream.pipeline import ChainRun, Output, Scan, ScanReport, find_chains
from psstream.recon.preparation.maps import Maps
from psstream.recon.subspace import budget
from psstream.recon.subspace.following import Follower
from psstream.recon.subspace.tracker import Tracker
from tests.gadgets.helpers import frame_numbers, pixels, run

N_FRAMES, AFTER_WARM_UP = 72, slice(20, None)
RADIAL = {"trajectory": "radial", "navigator_lines": 0, "lines_per_frame": 8, "phase_field_of_view": 1}
KINDS = {
    "radial": RADIAL,
    "navigated": RADIAL | {"navigator_lines": 1, "lines_per_frame": 7},
    "comb": {"sampling": "comb", "lines_per_frame": 8},
}


@cache
def scan_of(kind, **changes):
    """Bright fat is still falling to its steady state as the warm-up ends."""
    options = {"rows": 32, "columns": 32, "coils": 8, "frames": N_FRAMES, "repetition_time_ms": 4.0}
    return simulate(ScanPlan.realistic(**options | KINDS[kind] | changes))


@cache
def on_time(kind):
    return run(scan_of(kind), rank="auto", output="window,live")[0]


def late(scan, monkeypatch, without=None, output="window,live"):
    """Run a scan whose readouts all came a minute ago, hop by hop; give its images and status."""
    monkeypatch.setattr(track.Track, "_should_wait", lambda *_: False)
    chain, report, items = find_chains().default, ScanReport("test"), []
    settings = chain.resolve({"pixels": "float", "output": output})
    chain = replace(chain, links=tuple(link for link in chain.links if link.name != without))
    chain_run, began = (
        ChainRun(chain, Scan(scan.header, settings, report), items.append),
        time.monotonic() - 60,
    )
    for number, message in enumerate(scan.messages()):
        chain_run.put(message, began + 0.004 * number)
    chain_run.finish()
    outputs = [item for item in items if isinstance(item, Output)]
    return [
        [one.image for one in outputs if one.kind == kind] for kind in ("window", "live")
    ], report.snapshot()


def moving(images, scan):
    assert frame_numbers(images) == list(range(N_FRAMES))
    return score_heart(pixels(images)[AFTER_WARM_UP], scan.truth[AFTER_WARM_UP]).moving_psnr


@pytest.mark.parametrize(("kind", "most_lost"), [("radial", 1.5), ("navigated", 1.5), ("comb", 5.5)])
def test_a_late_stream_gives_up_its_solves_and_little_of_its_images(kind, most_lost, monkeypatch):
    scan = scan_of(kind)
    (window, _), status = late(scan, monkeypatch, output="window")
    assert status.given_up.keys() >= {"iterations", "residual step"}
    assert moving(window, scan) > moving(on_time(kind)[0], scan) - most_lost


@pytest.mark.parametrize("kind", ["radial", "navigated"])
def test_live_frames_are_followed_once_and_serve_the_window_too(kind, monkeypatch):
    scan, threads, frame = scan_of(kind), [], Follower.frame
    wanted = [moving(images, scan) for images in on_time(kind)]

    def noted(*arguments):
        threads.append(threading.current_thread().name)
        return frame(*arguments)

    monkeypatch.setattr(Follower, "frame", noted)
    monkeypatch.setattr(handover, "_PATIENCE_SECONDS", 1 if kind == "navigated" else 30)
    series, _ = late(scan, monkeypatch)
    n_live = threads.count("chain-2")
    assert n_live > 45
    # The warm-up's frames are gone over twice, and the last of a scan with navigators has no cue after it.
    assert len(threads) - n_live <= 2 * (N_FRAMES - n_live + 7) + 1
    for images, score in zip(series, wanted, strict=True):
        assert moving(images, scan) > score - 3


def test_a_chain_without_the_live_gadget_still_gives_its_window_frames(monkeypatch):
    scan = scan_of("radial")
    (window, live), _ = late(scan, monkeypatch, without="live")
    assert live == []
    assert moving(window, scan) > moving(on_time("radial")[0], scan) - 3


def test_a_large_image_starts_from_its_sketch(monkeypatch):
    scan = scan_of("radial")
    wanted = moving(on_time("radial")[0], scan)
    monkeypatch.setattr(budget, "_LARGE_PIXELS", 0)
    (window,), status = run(scan, rank="auto")
    assert status.warnings == []
    assert moving(window, scan) > wanted - 1.5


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


def test_the_second_layer_may_change_while_a_renewal_is_under_way(monkeypatch):
    scan, second, calls = scan_of("comb", frames=260), Maps.second, iter(range(1000))
    monkeypatch.setattr(Maps, "second", lambda maps: second(maps) if next(calls) % 2 else None)
    (window,), _ = run(scan, rank="auto", hop=0.1)
    assert frame_numbers(window) == list(range(260))
    assert next(calls) > 4


def test_a_tracker_is_freed_without_the_collector():
    gc.collect()
    gc.disable()
    try:
        run(scan_of("radial"), list(scan_of("radial").messages())[:300], output="window,live")
        assert not any(type(one) is Tracker for one in gc.get_objects())
    finally:
        gc.enable()


def test_a_handover_gives_frames_up_to_the_first_gap_and_is_bounded(monkeypatch):
    monkeypatch.setattr(handover, "_PATIENCE_SECONDS", 0.001)
    shelf, frames = handover.Handover(), [SimpleNamespace(nbytes=32 << 20, number=n) for n in range(12)]
    for number in (0, 1, 3):
        shelf.put(number, frames[number])
    assert shelf.take(range(4)) == frames[:2]
    for number in range(3, 12):
        shelf.put(number, frames[number])
    assert shelf.take(range(4, 12)) == frames[4:8]
    assert shelf.take(np.arange(12, 14)) == []
