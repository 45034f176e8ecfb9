"""A thousand scans that nobody chose: each is right, refused by name, or wrong.

python benchmarks/thousand.py [FIRST STOP]
"""

import sys
from collections import Counter

import numpy as np
from random_scans import draw_scan

import psstream
from psstream.pipeline import GadgetError
from psstream.recon.threads import limit_blas

# The root mean square error of a series' worst frame, over the body's. The body mirrored is 0.5 out, another
# series 0.3, and the heart a quarter of a beat late 0.25.
RIGHT = 0.12


def error_of(images, truth_at):
    """Give the error of a series' worst frame, after one factor for all of them."""
    truth = truth_at([float(image.meta["psstream_time_ms"][0]) / 1000 for image in images])
    got = np.array([image.data[0, 0] for image in images], float)
    if truth is None or truth.shape != got.shape:
        return np.inf
    got *= (got * truth).sum() / (got * got).sum()
    return float(np.sqrt(((got - truth) ** 2).sum(axis=(1, 2)) / (truth**2).sum(axis=(1, 2))).max())


def outcome_of(scan):
    """Give a scan's outcome, and what there is to say of it."""
    series, warnings = {}, []
    try:
        psstream.reconstruct_stream(
            scan.header,
            scan.messages,
            lambda image: series.setdefault(image.header.image_series_index, []).append(image),
            {"pixels": "float", "output": scan.choices["output"]},
            on_notice=lambda notice: warnings.extend([notice.text] * (notice.level == "warning")),
        )
    except GadgetError as error:
        kind = "refused, though ordinary" if scan.ordinary else "refused by name"
        return kind if isinstance(error.__cause__, ValueError) else "failed", f"{error} {scan.choices}"
    found = sorted(
        series.values(), key=lambda own: (own[0].header.slice, own[0].header.contrast, own[0].header.set)
    )
    errors = [error_of(*pair) for pair in zip(found, scan.truths, strict=False)]
    is_right = len(found) == len(scan.truths) > 0 and max(errors) < RIGHT
    told = f"{[len(own) for own in found]} images, errors {np.round(errors, 2)} {warnings[:2]} {scan.choices}"
    return ("right" if is_right else "wrong") + (
        ", with a warning" if warnings else "" if is_right else " in silence"
    ), told


if __name__ == "__main__":
    limit_blas()
    counts = Counter()
    for seed in range(*map(int, sys.argv[1:3] or (0, 1000))):
        outcome, told = outcome_of(draw_scan(seed))
        counts[outcome] += 1
        if outcome not in ("right", "refused by name"):
            print(seed, outcome, told, flush=True)
    print(dict(counts.most_common()))
