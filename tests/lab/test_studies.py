import csv
import re
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

from psstream.cli.main import main
from psstream.lab import ScanPlan, score, score_heart, simulate, torso_phantom
from psstream.lab.studies import Setup, phantom_hearts, run_study
from psstream.lab.studies.model_order import background_variance, expected_errors
from psstream.lab.studies.pictures import key_frames
from psstream.lab.studies.report import Findings, Plate, write_report
from psstream.lab.studies.study import Case, Heart, Study
from psstream.recon import get_method, prepare

SMALL = ["--matrix", "24x27", "--coils", "4", "--nkspc", "6", "--workers", "1"]
PLAN = ScanPlan(rows=24, columns=27, coils=4)


def study(name, folder, *words):
    assert main(["study", name, "-o", str(folder), *SMALL, *words]) == 0
    page = (folder / "report.html").read_text(encoding="utf-8")
    sources = re.findall(r'(?:src|href)="([^"]{0,22})', page)
    assert sources == ["data:image/png;base64,"] * len(list(folder.glob("figures/*.png"))) != []
    with (folder / "results.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file)), page


def directly(regularisation=None, rank=20):
    scan = simulate(PLAN)
    problem = prepare(scan.kspace, scan.rows, scan.is_navigator, scan.n_rows, scan.noise, rank=rank)
    return score(get_method("tikhonov").run(problem, regularisation).frames(), scan.truth)


def test_the_nkspc_study_reports_the_mean_and_deviation_of_real_reconstructions(tmp_path):
    rows, page = study("nkspc", tmp_path, "--methods", "tikhonov", "--phantoms", "2")
    psnr = [float(row["psnr"]) for row in rows]
    assert psnr[0] == pytest.approx(directly().psnr, abs=0.01)
    assert f"{np.mean(psnr):.2f} ± {np.std(psnr, ddof=1):.2f}" in page


def test_the_lambda_search_finds_the_best_and_says_when_it_is_at_an_end(tmp_path):
    words = "--methods", "tikhonov=0.001", "--phantoms", "1", "--factors", "30", "1"
    rows, page = study("lambda", tmp_path, *words)
    assert [float(row["lambda"]) for row in rows] == [0.03, 0.001]
    assert float(rows[1]["psnr"]) == pytest.approx(directly(0.001).psnr, abs=0.01)
    assert "<td>tikhonov</td><td>0.03</td>" in page
    assert "at an end of the range" in page


def test_the_rank_study_reconstructs_at_the_rank(tmp_path):
    rows, _ = study("rank", tmp_path, "--methods", "tikhonov", "--phantoms", "1", "--ranks", "2")
    assert float(rows[0]["psnr"]) == pytest.approx(directly(rank=2).psnr, abs=0.01)


def test_a_realistic_study_is_scored_on_the_heart(tmp_path):
    (row,), _ = study("pictures", tmp_path, "--methods", "tikhonov", "--realistic")
    scan = simulate(ScanPlan.realistic(rows=24, columns=27, coils=4))
    problem = prepare(scan.kspace, scan.rows, scan.is_navigator, scan.n_rows, scan.noise)
    expected = score_heart(get_method("tikhonov").run(problem).frames(), scan.truth)
    assert float(row["psnr"]) == pytest.approx(expected.psnr, abs=0.01)


@pytest.mark.parametrize("sampling", ["interleaved", "comb"])
def test_studies_run_on_scans_without_a_navigator(tmp_path, sampling):
    words = "--sampling", sampling, "--lines-per-frame", "6", "--nkspc", "10", "--repetition-time-ms", "6"
    rows, _ = study("nkspc", tmp_path, "--methods", "tikhonov", "adaptive", "--phantoms", "1", *words)
    plan = replace(PLAN, sampling=sampling, lines_per_frame=6, nkspc=10, repetition_time_ms=6)
    truth = simulate(plan).truth
    frozen = score(np.broadcast_to(truth.mean(axis=0), truth.shape), truth)
    assert min(float(row["moving_psnr"]) for row in rows) > frozen.moving_psnr + 6


def test_the_operators_forms_agree(tmp_path):
    (row,), page = study("operator", tmp_path)
    assert all(0 < float(row[f"{name}_difference"]) < 1e-5 for name in ("exchanged", "merged", "kernel"))
    assert "the same result" in page


def test_pictures_are_made_of_a_given_cine_whose_name_stays_text(tmp_path):
    np.save(tmp_path / "a&b.npy", torso_phantom(30, 30))
    _, page = study(
        "pictures", tmp_path / "out", "--methods", "tikhonov", "--cine", str(tmp_path / "a&b.npy")
    )
    assert "a&amp;b at Nkspc 6" in page


def test_key_frames_are_found_wherever_the_cine_starts():
    scan = simulate(replace(PLAN, frames=200), np.roll(torso_phantom(48, 54), 11, axis=0))
    phases = [(scan.subject.rhythm.phase(0.0136 * frame) - 11 / 30) % 1 for frame in key_frames(scan)]
    assert min(phases[0], 1 - phases[0]) < 0.05
    assert phases[1:] == pytest.approx([0.19, 0.38], abs=0.05)


def test_more_noise_calls_for_a_lower_order(tmp_path):
    rows, page = study("order", tmp_path, "--phantoms", "1", "--breathing", "2")
    best = np.reshape([float(row["error"]) for row in rows], (7, 48)).argmin(axis=1) + 1
    assert best.tolist() == sorted(best, reverse=True)
    assert best[-1] < int(re.search(r"Recommended: L = (\d+)", page)[1]) < best[0]


def test_the_expected_error_is_that_of_projecting_noisy_data():
    truth = simulate(replace(PLAN, frames=60)).truth
    matrix = truth.reshape(60, -1).astype(float)
    real, imaginary = np.random.default_rng(0).normal(0, 0.02 / 2**0.5, (2, *matrix.shape))
    for order in (1, 4, 30):
        basis = np.linalg.svd(matrix, full_matrices=False)[0][:, :order]
        error = np.linalg.norm(basis @ basis.T @ (matrix + real + 1j * imaginary) - matrix)
        expected = expected_errors(truth, [0.02**2])[0, order - 1]
        assert expected == pytest.approx(error / np.linalg.norm(matrix), rel=0.02)


@pytest.mark.parametrize("form", [np.abs, np.asarray])
def test_noise_is_measured_in_the_empty_region(form):
    clean = torso_phantom(64, 64)
    real, imaginary = np.random.default_rng(0).normal(0, 0.01 / 2**0.5, (2, *clean.shape))
    assert background_variance(form(clean + real + 1j * imaginary)) ** 0.5 == pytest.approx(0.01, rel=0.2)


class Toy:
    """A study that records what it measures, and can be made to raise at a number."""

    def __init__(self, folder):
        self.folder, self.hearts = folder, phantom_hearts(1, PLAN)

    def run(self, numbers, plan=PLAN, raising=None, **options):
        self.measured = []

        def measure(case, number):
            if number in (raising or {}):
                raise raising[number]
            self.measured.append(number)
            return {"square": number**2}

        cases = [Case(measure, Setup(plan), self.hearts[0], 6, {"number": number}) for number in numbers]
        toy = Study("toy", Setup(plan), cases, lambda rows: Findings("Toy", "", rows, [{"a": "b"}], []))
        return run_study(toy, self.folder, workers=1, **options)


def test_a_stopped_study_resumes_and_a_failed_case_is_reported_and_tried_again(tmp_path):
    toy = Toy(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        toy.run(range(5), raising={2: KeyboardInterrupt()})
    completion = toy.run(range(5), raising={3: ValueError("too <big>")})
    assert (toy.measured, completion.n_reused, len(completion.failures)) == ([2, 4], 2, 1)
    assert "number 3: too &lt;big&gt;" in completion.report.read_text(encoding="utf-8")
    completion = toy.run(range(1, 6))
    assert toy.measured == [3, 5]
    assert [row["square"] for row in completion.findings.records] == [1, 4, 9, 16, 25]


def test_results_of_other_options_or_another_cine_are_never_mixed_in(tmp_path):
    toy = Toy(tmp_path)
    toy.run([1])
    with pytest.raises(ValueError, match=r"noise was 0\.01, not 0\.02"):
        toy.run([1], replace(PLAN, noise=0.02))
    assert toy.run([1], replace(PLAN, noise=0.02), afresh=True).n_reused == 0
    toy.hearts = [Heart.of("phantom-0", phantom_hearts(2, PLAN)[1].cine)]
    assert toy.run([1], replace(PLAN, noise=0.02)).n_reused == 0


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "results.csv").write_text("precious")
    with pytest.raises(FileExistsError, match="holds no study"):
        Toy(tmp_path).run([1], afresh=True)
    assert (tmp_path / "results.csv").read_text() == "precious"


def test_a_report_is_replaced_only_by_a_whole_one_and_only_its_own_figures_go(tmp_path):
    findings = Findings("Toy", "", [{"a": 1}], [{"a": "b"}], [Plate("old & odd", Figure((1, 1)), "")])
    toy = Toy(tmp_path)
    toy.run([1])
    page = write_report(tmp_path, findings, {}, []).read_bytes()
    (tmp_path / "figures/mine.png").write_text("precious")
    with pytest.raises(KeyboardInterrupt):
        toy.run([1], raising={1: KeyboardInterrupt()}, afresh=True)
    assert (tmp_path / "report.html").read_bytes() == page
    assert {path.name for path in tmp_path.glob("figures/*")} == {"mine.png", "old___odd.png"}
    toy.run([1])
    assert {path.name for path in tmp_path.glob("figures/*")} == {"mine.png"}
