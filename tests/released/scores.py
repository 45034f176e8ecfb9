"""Scores each kind of scan and output. A release's own Python prints its `scores-*.json`."""

import json

import numpy as np

import psstream
from psstream.lab import ScanPlan, score_heart, simulate

SMALL = {"rows": 48, "columns": 48, "coils": 8, "seconds": 5}
ON_A_PATH = {"rows": 32, "columns": 32, "seconds": 3, "navigator_lines": 0, "phase_field_of_view": 1}
KINDS = {
    "paper": {},
    "interleaved": {"sampling": "interleaved", "lines_per_frame": 12},
    "comb": {"sampling": "comb", "lines_per_frame": 8},
    "radial": ON_A_PATH | {"trajectory": "radial", "lines_per_frame": 8},
    "navigated radial": ON_A_PATH | {"trajectory": "radial", "lines_per_frame": 7, "navigator_lines": 1},
    "spiral": ON_A_PATH | {"trajectory": "spiral", "lines_per_frame": 3, "repetition_time_ms": 8},
}


def scores(kind):
    """Give each output's PSNR over the heart and over what moves there."""
    scan, frames = simulate(ScanPlan.realistic(**SMALL | KINDS[kind])), {}
    psstream.reconstruct_stream(
        scan.header,
        scan.messages(),
        lambda image: frames.setdefault(image.meta["psstream_output"][0], []).append(image.data[0, 0]),
        {"output": "window,live,final", "pixels": "float"},
    )
    scored = {output: score_heart(np.array(images), scan.truth) for output, images in sorted(frames.items())}
    return {output: [round(one.psnr, 2), round(one.moving_psnr, 2)] for output, one in scored.items()}


if __name__ == "__main__":
    print("{" + ",\n".join(f'"{kind}": {json.dumps(scores(kind))}' for kind in KINDS) + "}")
