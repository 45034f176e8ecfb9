"""The settings of the built-in gadgets, most used first."""

import re

from psstream.pipeline import OUTPUT_KINDS, Setting
from psstream.recon import method_names


def _words(text: str) -> list[str]:
    return re.findall(r"[^,\s]+", text.lower())


def _outputs(text: str) -> tuple[str, ...]:
    words = _words(text)
    if not words or not set(words) <= set(OUTPUT_KINDS):
        raise ValueError(f"use any of {', '.join(OUTPUT_KINDS)}, separated by commas")
    return tuple(kind for kind in OUTPUT_KINDS if kind in words)


def _navigator(text: str) -> str | tuple[int, ...]:
    words = _words(text)
    if words in (["auto"], ["flag"]):
        return words[0]
    if not words or not all(re.fullmatch(r"[0-9]{1,5}", word) and int(word) < 65536 for word in words):
        raise ValueError("use auto, flag, or line numbers separated by commas")
    return tuple(sorted(set(map(int, words))))


METHOD = Setting("method", str, "adaptive", "How to reconstruct.", choices=method_names())
RANK = Setting("rank", int, 20, "Temporal components, L; fewer where the data have fewer frames.", 1, 128)
LAMBDA = Setting("lambda", float, None, "Weight of the method's penalty; auto chooses it by Nkspc.", 0, 1000)
COILS = Setting("coils", int, 6, "Virtual coils after compression.", 1, 128)
HOP = Setting("hop", float, 0.25, "Seconds per acquisition window; a solve follows each.", 0.001, 600)
HISTORY = Setting(
    "history", float, 6.0, "Seconds of data in a solve; never less than the warm-up.", 0.01, 600
)
WARMUP = Setting("warmup", float, 3.0, "Nkspc gathered before the first solve.", 0.1, 100)
OUTPUT = Setting("output", str, "window", "Any of window, live and final, with commas.", convert=_outputs)
PIXELS = Setting("pixels", str, "uint16", "Type of the pixels.", choices=("uint16", "float", "complex"))
NAVIGATOR = Setting(
    "navigator",
    str,
    "auto",
    "How navigators are found: auto, flag, or their line numbers.",
    convert=_navigator,
)
CATCHUP = Setting("catchup", bool, True, "Merge hops when the solver falls behind the scan's clock.")
TICK = Setting("tick", float, 2.5, "Milliseconds per unit of the time stamps.", 1e-6, 1000)
CENTRE_LINE = Setting("centreline", int, None, "Line number at the centre of k-space.", 0, 65535)
CENTRE_SAMPLE = Setting("centresample", int, None, "Sample number at the centre of k-space.", 0, 65535)
OVERSAMPLING = Setting("oversampling", float, 1.0, "Readout oversampling that the header leaves out.", 1, 8)
