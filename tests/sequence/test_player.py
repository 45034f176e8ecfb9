import re
from pathlib import Path

import numpy as np
import pypulseq as pp
import pytest

from psstream.cli.main import main
from psstream.lab.interpreter import Interpreter
from psstream.lab.played_image import survey
from psstream.lab.player import play
from psstream.lab.spins import T1, T2, Field, eddy_phases, follow
from psstream.mrd import Flag, open_recording, read_images
from psstream.recon.fourier import to_image
from psstream.sequence.read.lookup import open_sequence
from psstream.sequence.read.parsing import parse
from psstream.sequence.write.building import build
from psstream.sequence.write.protocol import Protocol
from tests.sequence.helpers import SIZE, SMALL, lines_file, spiral_file

TR = 0.02
E1, E2 = np.exp(-TR / T1)[:, None], np.exp(-TR / T2)[:, None]


def signals(path, hertz, eddy=0.0):
    tables = parse(path)
    image = survey(played := Interpreter(tables), tables.definitions)
    phases = eddy_phases(played, image.ends, Field(eddy=eddy))
    all_ = np.array(list(follow(played, image.echoes, np.array(hertz), np.full(3, 0.008), phases)))
    return all_[image.own], image.echoes[-1] - played.tips[-1].seconds


def settled(path, contrast, flip, hertz, change=lambda text: text):
    options = SMALL | {"seconds": 0.1, "run_up": 5}
    build(Protocol(contrast=contrast, flip=flip, tr=1000 * TR, **options)).write(path)
    path.write_text(change(path.read_text()))
    series, echo = signals(path, hertz)
    return series / np.exp(-echo / T2)[:, None]


def test_bssfp_reaches_freeman_and_hills_steady_state(tmp_path):
    hertz, flip = np.array([0, 5, -15, 24]), np.radians(45)
    series = settled(tmp_path / "a.seq", "bssfp", 45, hertz)
    turn = np.cos(2 * np.pi * hertz * TR + np.pi)
    divisor = (1 - E1 * np.cos(flip)) * (1 - E2 * turn) - E2 * (E1 - np.cos(flip)) * (E2 - turn)
    expected = (1 - E1) * np.sin(flip) * np.sqrt(1 - 2 * E2 * turn + E2**2) / divisor
    np.testing.assert_allclose(np.abs(series[-1]), expected, rtol=0.005)
    # The receiver follows the pulses' phase.
    np.testing.assert_allclose(series[-1], series[-2], atol=1e-3)


def test_rf_spoiling_comes_close_to_ernsts_signal(tmp_path):
    flip, series = np.radians(12), settled(tmp_path / "a.seq", "gre", 12, [0.0])
    np.testing.assert_allclose(
        np.abs(series[-1]), np.sin(flip) * (1 - E1) / (1 - E1 * np.cos(flip)), rtol=0.02
    )


def test_gradient_spoiling_alone_gives_the_steady_state_of_fisp(tmp_path):
    def without_phases(text):
        sections = text.split("\n\n")
        for number, section in enumerate(sections):
            if "[RF]" in section:
                rows = section.splitlines()
                sections[number] = "\n".join(
                    row.rsplit(" ", 1)[0] + " 0" if row[0].isdigit() else row for row in rows
                )
        return "\n\n".join(sections)

    cosine, series = np.cos(np.radians(50)), settled(tmp_path / "a.seq", "gre", 50, [0.0], without_phases)
    p, q = 1 - E1 * cosine - E2**2 * (E1 - cosine), E2 * (1 - E1) * (1 + cosine)
    expected = np.tan(np.radians(25)) * (1 - (E1 - cosine) * (1 - E2**2) / np.sqrt(p**2 - q**2))
    np.testing.assert_allclose(np.abs(series[-1]), expected, rtol=0.005)


def test_eddy_currents_shake_bssfp_in_random_order_but_hardly_in_ours(own):
    def shaking(**variant):
        file, hertz = own(**variant), [-15.0, 0.0, 15.0]
        calm, shaken = (np.abs(signals(file, hertz, eddy)[0]) for eddy in (0, 40))
        return np.std(shaken / calm)

    random = shaking(order="paper")
    assert random > 0.02
    assert shaking() < random / 4
    assert shaking(contrast="gre") < random / 4


@pytest.mark.parametrize("shift", [0, 3])
def test_samples_lie_where_the_gradients_put_them(tmp_path, shift):
    """One bright pixel is found again by a plain transform; the labels play no part."""
    cine, lines = np.full((2, SIZE, SIZE), 0.05), np.roll(np.arange(SIZE), shift)
    cine[:, 20, 9] = 1
    path = lines_file(tmp_path / "a.seq", [[line - SIZE // 2] for line in lines])
    scan = play(path, cine, coils=1, noise=0, lines_per_frame=SIZE)
    kspace = np.array([one.data[0] for one in scan.messages()])[lines.argsort()]
    assert np.unravel_index(np.abs(to_image(kspace, (0, 1))).argmax(), (SIZE, SIZE)) == (20, 9)
    assert np.unravel_index(scan.truth[0].argmax(), (SIZE, SIZE)) == (20, 9)


def test_the_command_writes_an_interpreters_header_and_a_true_truth(own, tmp_path, capsys):
    common = ["simulate", "--sequence", str(own()), "--coils", "2", "-o"]
    assert main([*common, str(tmp_path / "a.h5"), "--realistic", "--eddy", "0"]) == 0
    with open_recording(tmp_path / "a.h5") as recording:
        header, readouts = recording.header, list(recording.messages())
    assert (header.encodings[0].recon.matrix, header.repetition_time_ms) == ((64, 64, 2), 50)
    assert header.user_parameters == {"tSequenceVariant": open_sequence(own()).hash}
    assert {one.header.flags for one in readouts} == {0, Flag.NOISE}
    (truth,) = read_images(tmp_path / "a-truth.h5").values()
    assert (len(truth), truth[0].header.field_of_view) == (82, (256, 256, 8))
    for option in ("--seconds", "--matrix"):
        assert main([*common, str(tmp_path / "b.h5"), option, "16"]) == 1
        assert option[2:] in capsys.readouterr().err


def test_the_interpreter_follows_pypulseqs_trajectory(tmp_path):
    path, theirs = spiral_file(tmp_path / "a.seq", n_arms=3), pp.Sequence()
    theirs.read(str(path))
    played = Interpreter(parse(path))
    ours = np.concatenate([played.path(reading) for reading in played.readings])
    np.testing.assert_allclose(ours, theirs.calculate_kspace()[0].T, atol=0.04)


def test_the_player_shares_only_the_parsing_with_the_reader():
    text = "".join(path.read_text() for path in (Path(__file__).parents[2] / "psstream/lab").rglob("*.py"))
    assert set(re.findall(r"psstream\.sequence\.read\S*", text)) == {"psstream.sequence.read.parsing"}
