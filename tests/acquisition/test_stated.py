"""What a scan states stands, and what its labels hide is found and named."""

from dataclasses import replace

import numpy as np
import pytest

from psstream.mrd import Flag
from tests.acquisition.drawn import assert_right, drawn, outcome_of
from tests.acquisition.helpers import N_NOISE, assert_same_frames, clean, formed, read

TAKING_TURNS = {"series": "contrast", "series_take_turns": True, "acceleration": 1, "averages": 1}


@pytest.mark.parametrize("carried", ["ramps", "descending", "ky descends"])
def test_lines_are_placed_by_their_trajectory(carried):
    assert_right(drawn("single", acceleration=1, oversampling=2, **{"lines' trajectory": carried}))


@pytest.mark.parametrize("labelled", [True, False])
def test_lines_along_ky_give_the_transposed_image(labelled):
    scan = drawn("single", acceleration=1, rows=39, **{"lines' trajectory": "plain"})
    for one in scan.messages:
        one.trajectory = one.trajectory[:, ::-1]
        one.header.idx.kspace_encode_step_1 *= labelled
    (truth,) = scan.truths
    assert_right(replace(scan, truths=[lambda times: truth(times).swapaxes(1, 2)]))


def test_lines_whose_kz_changes_are_refused():
    def deepen(one):
        one.trajectory = np.c_[one.trajectory, np.full(40, one.header.scan_counter % 4)]

    with pytest.raises(ValueError, match="3-D"):
        read(formed("line-trajectory").edited(deepen))


def test_an_echo_planar_scan_is_refused_or_without_its_flag_24_warned_of():
    scan = drawn("single", acceleration=1, averages=1, unsupported="echo-planar")
    assert "echo-planar scans are not supported" in outcome_of(scan)[1]
    scan.messages = [one for one in scan.messages if not one.header.flags & Flag.PHASE_CORRECTION]
    assert "run to and fro" in outcome_of(scan)[1]


@pytest.mark.parametrize("labelled", [True, False])
@pytest.mark.parametrize("bipolar", ["flagged", "unflagged"])
def test_echoes_are_right_without_their_flag_or_their_counter(bipolar, labelled):
    scan = drawn("single", bipolar=bipolar, **TAKING_TURNS)
    for one in scan.messages:
        one.header.idx.contrast *= labelled
    assert_right(scan, "unlabelled echoes" if not labelled else "mirrors" * (bipolar == "unflagged"))


@pytest.mark.parametrize("taking_turns", [True, False])
def test_user_counters_that_start_the_scan_again_make_series(taking_turns):
    assert_right(drawn("single", **TAKING_TURNS | {"series": "user", "series_take_turns": taking_turns}))


@pytest.mark.parametrize("marks", [[], ["unflagged"], ["repetition-frames"]])
def test_user_counters_that_number_the_frames_change_nothing(marks):
    def count(one):
        one.header.idx.user = ((one.header.scan_counter - N_NOISE) // 4, *[0] * 7)

    assert_same_frames(read(formed(*marks).edited(count)).frames, read(formed(*marks)).frames)


def test_readouts_from_other_coils_are_dropped():
    messages = list(clean().messages())
    for number, one in enumerate(messages):
        one.header.channel_mask = (0b1011 if number == 101 else 0b111, *[0] * 15)
    assert read(clean(), messages).status.dropped == {"channel mask": 1}


@pytest.mark.parametrize(("names", "cycles", "told"), [([], 0.3, True), (["oversampling"], 0.4, False)])
def test_interference_is_named_if_it_falls_within_the_image(names, cycles, told):
    random = np.random.default_rng(0)

    def add_tone(one):
        one.data += 0.1 * np.exp(2j * np.pi * (cycles * np.arange(one.data.shape[1]) + random.random()))

    assert ("interference" in read(formed(*names).edited(add_tone)).said("warning")) == told


def test_siemens_own_tick_stands_against_a_tr_that_is_not_the_readouts():
    front = read(formed("siemens").with_header(repetition_time_ms=1.2))
    assert (front.grid.found_tick_ms, front.said("warning")) == (2.5, "")


def test_each_fact_has_its_source():
    described = read(formed("wrong-centre-sample"), centreline=24).status.description
    sources = {
        topic: described[topic]["source"]
        for topic in ("centre line", "centre sample", "matrix", "orientation")
    }
    assert list(sources.values()) == ["setting", "data", "header", "assumed"]


def test_delays_are_measured_on_spokes_from_all_round():
    plan = {"rows": 32, "columns": 32, "coils": 4, "noise": 0.001, "frames": 20, "trajectory": "radial"}
    scan = formed(**plan, navigator_lines=0, lines_per_frame=11, angle=0.9, delay_x=0.8, delay_y=-0.4)
    evidence = read(scan).status.description["gradient delays"]
    assert evidence["value"].startswith(("x 0.8", "x 0.79"))
    assert not evidence["evidence"][0].startswith("64 ")


def test_an_acceleration_without_gaps_is_doubted():
    assert "folded" in read(
        formed("one-frame=1")
        .with_encoding(acceleration=2)
        .edited(lambda one: setattr(one.header, "flags", 0))
    ).said("warning")


RADIAL = {"rows": 32, "columns": 32, "coils": 4, "frames": 12, "trajectory": "radial", "navigator_lines": 0}


def test_unlabelled_echoes_are_named_on_spokes_too():
    scan = formed(**RADIAL, lines_per_frame=11)
    front = read(scan, [replace(one, data=gain * one.data) for one in scan.messages() for gain in (1, 0.6j)])
    assert "unlabelled echoes" in front.said("warning")
    assert sorted(one.stamp.key.contrast for one in front.frames) == [0] * 12 + [1] * 12


def test_a_flagged_readout_after_each_line_leaves_one_image_one_image():
    messages = list(formed("one-frame=1").messages())[N_NOISE:]
    probe = replace(messages[24], header=replace(messages[24].header, flags=Flag.NAVIGATION))
    front = read(clean(), [own for one in messages for own in (one, replace(probe, data=probe.data.copy()))])
    assert [len(one.frame.imaging) for one in front.frames] == [48]


def test_a_tr_that_is_shorter_than_a_readout_is_doubted_where_it_is_the_only_clock():
    scan = drawn("single", acceleration=1, averages=1, tick=0, TR=0.003)
    assert_right(scan)
    for one in scan.messages:
        one.header.sample_time_us = 9000 / one.data.shape[1]
    assert "correct the TR" in outcome_of(scan)[1]
