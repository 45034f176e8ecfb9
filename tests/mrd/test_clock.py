import numpy as np
import pytest

from psstream.mrd import ScanClock

DAY = 34_560_000


def run(stamps, repetition_time_ms=None):
    clock = ScanClock(repetition_time_ms)
    return np.array([clock.advance(stamp) for stamp in stamps]), clock.source


@pytest.mark.parametrize("interval_ms", [1.1, 2.5, 3.4, 40])
@pytest.mark.parametrize(
    ("start", "wrap"), [(0, DAY), (14_400_000, DAY), (DAY - 99, DAY), (2**32 - 99, 2**32)]
)
def test_time_follows_the_stamps_to_within_a_tick_across_wraps(interval_ms, start, wrap):
    true_ms = np.arange(500) * interval_ms
    seconds, source = run(((start + true_ms // 2.5) % wrap).astype("u4"))
    np.testing.assert_allclose(seconds[20:], true_ms[20:] / 1000, atol=0.0026)
    assert source == "stamps"


@pytest.mark.parametrize(("given", "used", "named"), [(5.0, 0.005, "header"), (None, 0.0034, "assumed")])
@pytest.mark.parametrize("stamp", [0, 777])
def test_stamps_that_stand_still_count_repetition_times(given, used, named, stamp):
    seconds, source = run([stamp] * 100, given)
    np.testing.assert_allclose(seconds, used * np.arange(100))
    assert source == named


def test_a_repeat_takes_the_measured_interval_not_a_cines_frame_time():
    seconds, _ = run([0, 1, 2, 2, 3, 4], repetition_time_ms=50)
    assert seconds[-1] == pytest.approx(0.01)


def test_a_pause_counts_and_a_stray_stamp_does_not():
    seconds, _ = run([10**7, 10**7 + 2, 0, 10**7 + 6, 10**7 + 8, 10**7 + 4008])
    np.testing.assert_allclose(seconds, [0, 0.005, 0.01, 0.015, 0.02, 10.02])


@pytest.mark.parametrize("seed", range(5))
def test_time_never_runs_backwards(seed):
    steps = np.random.default_rng(seed).choice([0, 0, 1, 2, -1, -50, 3000, 2**31], 2000)
    seconds, _ = run(np.cumsum(steps) % 2**32)
    assert np.all(np.diff(seconds) >= 0)
