"""Image quality on real cines with simulated coils, motion and noise, through a real server.

It prints Markdown tables. Unless a section says otherwise, scans are the realistic mix, and figures are PSNR
in dB on the heart: the middle of the image / what moves there. Cines that are kept out of tuning are
averaged apart.
"""

import argparse
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import numpy as np
from harness import Server, play, serve
from misfit import misfit
from scans import HELD_OUT, TUNING, Bench, Recorded, groups_of, run_sections
from tables import head, row
from total_variation import best_result

from psstream import reconstruct
from psstream.acquisition import frames
from psstream.lab import ScanPlan, Scores, moving_region, retained_contrast, score, score_heart
from psstream.lab.metrics import middle, on_heart

PAPERS_MATRIX, SMALL_MATRIX, BART_MATRIX = (150, 150), (96, 96), (72, 96)
SAMPLINGS = ("navigators", "interleaved", "comb")
ACCELERATIONS = {"interleaved": 4, "comb": 8}
FRAME_MS = 40
Figures = dict[str, np.ndarray]
"""The figures of one scan, by what they are of."""


def both(scores: Scores) -> np.ndarray:
    """Pick the two figures that the tables show."""
    return np.array([scores.psnr, scores.moving_psnr])


def shown(figures: np.ndarray | None, form: str = "{:.2f}") -> str:
    """Write figures as `first / second`."""
    return "" if figures is None else " / ".join(map(form.format, figures))


def without_navigator(sampling: str, rows: int) -> dict[str, object]:
    """Give the options of a scan as sites run it."""
    lines = rows // ACCELERATIONS[sampling]
    return {"sampling": sampling, "lines_per_frame": lines, "repetition_time_ms": FRAME_MS / lines}


@contextmanager
def servers(bench: Bench) -> Iterator[dict[str, Server]]:
    """Start a server of each version. They take turns, and an idle one costs nothing."""
    with ExitStack() as stack:
        yield {
            version: stack.enter_context(serve(python=python)) for version, python in bench.pythons.items()
        }


def compare(
    bench: Bench,
    scans: Callable[[str], Iterator[tuple[Recorded, Callable[[Server, Recorded], Figures]]]],
) -> None:
    """Print each version's figures for the `scans` of each cine, and then their means."""
    versions, results = list(bench.pythons), {}

    def show(cines: str, name: str, figures: dict[str, np.ndarray]) -> None:
        gain = [shown(figures["new"] - figures["release"], "{:+.2f}") if len(figures) > 1 else ""]
        row(cines, name, *(shown(figures.get(version)) for version in versions), *gain * (len(versions) > 1))

    head("cine", "frames", *versions, *["gain"] * (len(versions) > 1))
    with servers(bench) as running:
        for cine in bench.cines:
            for recorded, measure in scans(cine):
                # The release refuses scans without a navigator.
                able = versions if recorded.scan.plan.n_navigators else ["new"]
                measured = {version: measure(running[version], recorded) for version in able}
                for name in measured["new"]:
                    results[cine, name] = {version: figures[name] for version, figures in measured.items()}
                    show(cine, name, results[cine, name])
    for group, cines in groups_of(bench.cines).items():
        for name in dict.fromkeys(name for _, name in results):
            own = [results[cine, name] for cine in cines]
            show(f"**{group}**", name, {key: np.mean([one[key] for one in own], axis=0) for key in own[0]})


def final_frames(server: Server, recorded: Recorded, **settings: object) -> np.ndarray:
    """Reconstruct a whole scan."""
    played = play(server, recorded.scan, recorded.readouts, keep=True, output="final", **settings)
    return played.outputs["final"].frames()


def whole(bench: Bench) -> None:
    """Whole scans of the paper's case, Nkspc 6, in the paper's order and a centre-heavy one."""

    def measure(server: Server, recorded: Recorded) -> Figures:
        scores = score_heart(final_frames(server, recorded), recorded.truth)
        return {f"final, {recorded.scan.plan.sampling} order": both(scores)}

    plans = [bench.plan(*PAPERS_MATRIX, sampling=order) for order in ("paper", "centre-heavy")]
    compare(bench, lambda cine: ((bench.record(cine, plan), measure) for plan in plans))


def easy(bench: Bench) -> None:
    """Whole scans with distant coils and no breathing, Nkspc 6, scored on the whole image."""

    def measure(server: Server, recorded: Recorded) -> Figures:
        return {
            f"final, `{method}`": both(score(final_frames(server, recorded, method=method), recorded.truth))
            for method in ("tikhonov", "adaptive")
        }

    plan = bench.plan(*PAPERS_MATRIX, realistic=False)
    compare(bench, lambda cine: iter([(bench.record(cine, plan), measure)]))


def streams(bench: Bench) -> None:
    """Window and live frames of the paper's case, in the first and the last quarter of a long scan."""
    quarter = bench.seconds / 4

    def measure(server: Server, recorded: Recorded) -> Figures:
        played = play(server, recorded.scan, recorded.readouts, keep=True, output="window,live")
        parts = {"first": recorded.between(0, quarter), "last": recorded.between(3 * quarter, 4 * quarter)}
        return {
            f"{output}, {name} {quarter:g} s": both(
                score_heart(played.outputs[output].frames(part), recorded.truth[part])
            )
            for output in ("window", "live")
            for name, part in parts.items()
        }

    plan = bench.plan(*PAPERS_MATRIX, seconds=bench.seconds)
    compare(bench, lambda cine: iter([(bench.record(cine, plan), measure)]))
    print("\nThe first live frames include the warm-up's, which are made afterwards.")


def honesty(bench: Bench) -> None:
    """What a learned prior might suppress: a premature beat, and a faint, small, moving feature."""
    quarter = bench.seconds / 4

    def measure(server: Server, recorded: Recorded) -> Figures:
        scan, plan = recorded.scan, recorded.scan.plan
        late = plan.duration > 2 * quarter
        played = play(server, scan, recorded.readouts, keep=True, output="window" if late else "window,final")
        part = recorded.between(plan.duration - quarter, plan.duration)
        part = slice(max(0, part.start), part.stop)
        feature, figures = middle(scan.feature[part]), {}
        for output, series in played.outputs.items():
            images, truth, _ = on_heart(series.frames(part), recorded.truth[part])
            during = np.zeros((scan.n_frames, *truth.shape[1:]), bool)
            during[scan.premature_frames] = moving_region(truth)
            regions = during[part], middle(scan.feature_mask[part])
            figures[f"{plan.sampling}, {plan.coil_layout}, {output}, {'late' if late else 'early'}"] = (
                np.array(
                    [
                        *(score(images, truth, region=region).region_psnr for region in regions),
                        retained_contrast(images, truth, feature),
                    ]
                )
            )
        return figures

    def planned(seconds: float, **options: object) -> ScanPlan:
        beat = seconds - quarter / 3
        return bench.plan(*SMALL_MATRIX, seconds=seconds, premature_beat=beat, feature=0.1, seed=2, **options)

    plans = []
    for sampling in bench.arguments.samplings:
        if sampling == "navigators":
            # Distant coils, or the release's stripes would hide any difference.
            easy = {"realistic": False, "breathing": 0.024 * SMALL_MATRIX[0]}
            plans += [planned(quarter, **easy), planned(bench.seconds, **easy)]
        else:
            plans.append(planned(quarter, **without_navigator(sampling, SMALL_MATRIX[0])))
    compare(bench, lambda cine: ((bench.record(cine, plan), measure) for plan in plans))
    print(
        "\nFigures are the PSNR of what moves during the premature beat / that of the feature along its "
        f"path / the share of its contrast that is kept, in the last {quarter:g} s of a scan of "
        f"{quarter:g} s (early) or {bench.seconds:g} s (late), at {plans[0].rows} × {plans[0].columns}."
    )


def bart(bench: Bench) -> None:
    """Whole scans without a navigator, against BART's temporal total variation."""
    if not shutil.which("bart"):
        print("BART is not installed, so this section was left out.")
        return
    # With wrap, BART's one set of maps cannot explain the data, and it would lose for that reason alone.
    common = {"seconds": bench.seconds / 8, "phase_field_of_view": 1, "steady_state_seconds": 0, "seed": 4}
    plans = {
        sampling: bench.plan(*BART_MATRIX, **common, **without_navigator(sampling, BART_MATRIX[0]))
        for sampling in bench.arguments.samplings
        if sampling != "navigators"
    }
    head(
        "cine", "sampling", "BART", "psstream", "gain", "BART's time", "ours", "ratio", "λ / σ", "iterations"
    )
    results = {}

    def show(cines: str, sampling: str, figures: np.ndarray, *details: object) -> None:
        theirs, ours, (their_time, our_time) = figures
        times = f"{their_time:.1f} s", f"{our_time:.2f} s", f"{their_time / our_time:.1f}"
        row(cines, sampling, shown(theirs), shown(ours), shown(ours - theirs, "{:+.2f}"), *times, *details)

    with serve() as server:
        for cine in bench.cines:
            for sampling, plan in plans.items():
                recorded = bench.record(cine, plan)
                # The first time round may load code.
                for _ in range(2):
                    played = play(server, recorded.scan, recorded.readouts, keep=True, output="final")
                ours = both(score_heart(played.outputs["final"].frames(), recorded.truth))
                rival = best_result(recorded)
                results[cine, sampling] = np.array([rival.scores, ours, (rival.seconds, played.seconds)])
                show(cine, sampling, results[cine, sampling], f"{rival.weight:.2g}", rival.iterations)
    for group, cines in groups_of(bench.cines).items():
        for sampling, plan in plans.items():
            label = f"{sampling}, {plan.n_frames} frames of {plan.rows} × {plan.columns}, no wrap"
            show(f"**{group}**", label, np.mean([results[cine, sampling] for cine in cines], axis=0), "", "")
    print("\nOur time is from the first readout sent to the last image received; BART's is `pics` alone.")


def routes(bench: Bench) -> None:
    """Counted frames that share their central line: a basis from that line, against one from the frames."""
    head("cine", "lines a frame", "frames", "from the common line", "from the frames", "gain")
    for cine in bench.cines:
        for n_lines in (4, 6, 8, 16):
            plan = bench.plan(*SMALL_MATRIX, seconds=bench.seconds / 4, lines_per_frame=n_lines - 1)
            recorded = bench.record(cine, plan)
            scan, scores = recorded.scan, []
            kspace = np.stack([readout.data for readout in recorded.readouts[-len(scan.rows) :]])
            for marked, fewest in ((scan.is_navigator, n_lines + 1), (np.zeros(len(kspace), bool), n_lines)):
                with patch.object(frames, "FEWEST_LINES_ALONE", fewest):
                    settings = {"output": "window,live,final"}
                    arrays = kspace, scan.rows, marked, scan.n_rows
                    result = reconstruct(*arrays, settings, noise=scan.noise, frames=scan.frames)
                movies = (np.stack([one.data[0, 0] for one in images]) for images in result.series.values())
                scores.append([both(score_heart(movie, recorded.truth)) for movie in movies])
            for images, common, own in zip(result.series.values(), *scores, strict=True):
                output = images[0].meta["psstream_output"][0]
                row(cine, n_lines, output, shown(common), shown(own), shown(own - common, "{:+.2f}"))


def samplings(text: str) -> list[str]:
    """Read a list of samplings."""
    if not set(text.split(",")) <= set(SAMPLINGS):
        raise argparse.ArgumentTypeError(f"choose from {', '.join(SAMPLINGS)}")
    return text.split(",")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--samplings",
        type=samplings,
        default=",".join(SAMPLINGS),
        metavar="A,B",
        help="for honesty, misfit and bart; default: %(default)s",
    )
    sections = {
        section.__name__: section for section in (whole, easy, streams, honesty, misfit, bart, routes)
    }
    run_sections(parser, sections, TUNING + HELD_OUT)
