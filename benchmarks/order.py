"""psstream's bSSFP order against the paper's random one, in the player, at equal scan time."""

import argparse
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from scans import CROP, HELD_OUT, TUNING, Bench, groups_of, run_sections
from tables import head, row

import psstream
from psstream.lab import score_heart
from psstream.lab.player import play
from psstream.lab.spins import Field
from psstream.mrd import Image
from psstream.sequence.write.building import build
from psstream.sequence.write.protocol import Protocol

OUTPUTS = ("final", "live")
WITH_AND_WITHOUT = {"5° a step": Field(), "none": Field(eddy=0)}


def realistic(bench: Bench) -> None:
    """Free breathing, surface coils and flow, with eddy currents and without."""
    _compare(bench, WITH_AND_WITHOUT, is_realistic=True)


def repeating(bench: Bench) -> None:
    """The paper's case: distant coils, and a heart that repeats exactly."""
    _compare(bench, WITH_AND_WITHOUT, is_realistic=False)


def fields(bench: Bench) -> None:
    """Other eddy currents and a worse shim than the order was designed under."""
    others = {
        "2° a step": Field(eddy=2),
        "10° a step": Field(eddy=10),
        "5°, following the line": Field(eddy_follows="line"),
        "5° a step, 60 Hz off": Field(off_resonance=60),
    }
    _compare(bench, others, is_realistic=True)


def _compare(bench: Bench, cases: Mapping[str, Field], is_realistic: bool) -> None:
    size, seconds = 2 * round(75 * bench.size), bench.seconds / 3
    head("cines", "eddy currents", "output", "paper's order", "designed order", "gain", "least gain")
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{order}.seq") for order in ("paper", "designed")]
        for path in paths:
            protocol = Protocol(
                rows=size, columns=size, fov=2 * size, seconds=seconds, tr=3.4, order=path.stem
            )
            build(protocol).write(path)
        for group, cines in groups_of(bench.cines).items():
            for name, field in cases.items():
                scores = np.array(
                    [
                        [_scores(path, bench.cines[cine], field, is_realistic) for path in paths]
                        for cine in cines
                    ]
                )
                for output, (paper, designed) in zip(OUTPUTS, scores.transpose(2, 1, 0, 3), strict=True):
                    gain = designed - paper
                    cells = paper.mean(axis=0), designed.mean(axis=0), gain.mean(axis=0), gain.min(axis=0)
                    row(group, name, output, *(f"{heart:.1f} / {moving:.1f}" for heart, moving in cells))
    print(f"\nPSNR in dB on the heart / in its moving region; {size} × {size}, {seconds:g} s.")


def _scores(path: Path, cine: np.ndarray, field: Field, is_realistic: bool) -> list[tuple[float, float]]:
    scan = play(path, cine, field, realistic=is_realistic, crop=CROP, seed=3)
    frames: dict[str, list[np.ndarray]] = {output: [] for output in OUTPUTS}

    def keep(image: Image) -> None:
        frames[image.meta["psstream_output"][0]].append(image.data[0, 0])

    settings = {"output": OUTPUTS, "pixels": "float"}
    psstream.reconstruct_stream(scan.header, scan.messages(), keep, settings, on_notice=lambda notice: None)
    scores = (score_heart(np.stack(frames[output]), scan.truth) for output in OUTPUTS)
    return [(one.psnr, one.moving_psnr) for one in scores]


if __name__ == "__main__":
    sections = {section.__name__: section for section in (realistic, repeating, fields)}
    run_sections(argparse.ArgumentParser(description=__doc__), sections, (*TUNING, *HELD_OUT))
