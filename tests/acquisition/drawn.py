"""The benchmark's scans, whose generator takes no decision from the code under test."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2] / "benchmarks"))

from random_scans import draw_scan
from thousand import outcome_of

__all__ = ["assert_right", "draw_scan", "drawn", "outcome_of"]

PLAIN = {"vendor": "SIEMENS", "ecg": True, "coils": 8, "columns": 32, "TR": 0.0045, "output": "final"}


def drawn(kind, **given):
    return draw_scan(0, PLAIN | {"kind": kind} | {name.replace("_", " "): one for name, one in given.items()})


def assert_right(scan, warning=None):
    outcome, told = outcome_of(scan)
    assert outcome == "right" + ", with a warning" * bool(warning), told
    assert (warning or "") in told
