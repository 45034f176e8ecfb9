"""What is read from files that psstream did not write."""

from itertools import cycle

import numpy as np
import pypulseq as pp
import pytest

from psstream.acquisition.fields import entries_for
from psstream.mrd import Flag, Limit, Space
from psstream.sequence.read.lookup import find_sequence, open_sequence, passed_over
from psstream.sequence.read.parsing import EXTENSIONS
from tests.sequence.helpers import (
    FOV,
    SIZE,
    SYSTEM,
    excitation,
    lines_file,
    lobe,
    navigated_lines,
    save,
    spiral_file,
)

ALL_LINES = [[line] for line in range(-SIZE // 2, SIZE // 2)]
SQUARE = Space((SIZE, SIZE, 1), (256, 256, 8))


@pytest.mark.parametrize("old", [False, True])
def test_a_spiral_has_pypulseqs_trajectory(tmp_path, old):
    path, theirs = spiral_file(tmp_path / "a.seq", n_arms=6, old=old), pp.Sequence()
    theirs.read(str(path))
    file = open_sequence(path)
    ours = np.concatenate([file.timeline.positions(arm) for arm in range(6)])
    np.testing.assert_allclose(ours, theirs.calculate_kspace()[0].T, atol=0.01 / FOV)
    assert (file.layout.encoding.recon, file.layout.encoding.trajectory) == (SQUARE, "other")


def test_the_rotation_extension_turns_the_gradients(tmp_path):
    path = lines_file(tmp_path / "a.seq", [[0], [1]])
    plain, text = open_sequence(path).timeline, path.read_text()
    head, rest = text.split("[BLOCKS]\n")
    blocks, tail = rest.split("\n\n", 1)
    turned = "\n".join(row.rstrip()[:-1] + "1" for row in blocks.splitlines())
    quaternion = f"{np.cos(0.25)} 0 0 {np.sin(0.25)}"
    extension = f"[EXTENSIONS]\n1 7 1 0\n\nextension ROTATIONS 7\n1 {quaternion}"
    path.write_text(f"{head}[BLOCKS]\n{turned}\n\n{extension}\n\n{tail}")
    timeline = open_sequence(path).timeline
    for ours, theirs in ((timeline.positions(1), plain.positions(1)), (timeline.landmarks, plain.landmarks)):
        np.testing.assert_allclose(ours @ [1, 1j, 0], theirs @ [1, 1j, 0] * np.exp(0.5j), atol=1e-6)


@pytest.mark.filterwarnings("ignore:Definition FOV")
@pytest.mark.parametrize("fov", [(FOV, FOV, 0.008), (256, 256, 8), None])
def test_lines_and_navigators_come_from_the_gradients_whatever_the_labels(tmp_path, fov):
    trains = navigated_lines(12)
    path = lines_file(
        tmp_path / "a.seq", trains, fov=fov, label=lambda n: [pp.make_label("LIN", "SET", n % 5)]
    )
    layout = open_sequence(path).layout
    assert layout.lines.tolist() == [line + SIZE // 2 for (line,) in trains]
    assert layout.flags.tolist() == [Flag.NAVIGATION, 0, 0, 0] * 12
    assert set(layout.centres) == {SIZE // 2}
    assert layout.encoding.recon.matrix == SQUARE.matrix
    assert layout.encoding.recon.field_of_view_mm == pytest.approx((256, 256, 8), abs=0 if fov else 1.5)
    assert bool(layout.doubts) == (fov is None)


def test_partial_fourier_and_an_asymmetric_echo_keep_the_whole_grid(tmp_path):
    layout = open_sequence(lines_file(tmp_path / "a.seq", ALL_LINES[:24], n_samples=24, before=16)).layout
    assert layout.encoding.encoded == SQUARE
    assert layout.encoding.limits["kspace_encoding_step_1"] == Limit(0, 23, 16)


def test_skipped_lines_are_told_from_a_small_field_of_view_by_the_definition(tmp_path):
    layout = open_sequence(lines_file(tmp_path / "a.seq", ALL_LINES[::2])).layout
    assert (layout.encoding.encoded, layout.lines[:3].tolist()) == (SQUARE, [0, 2, 4])


def test_slices_echoes_and_echo_trains_are_told_apart(tmp_path):
    echoes = open_sequence(
        lines_file(tmp_path / "a.seq", [train * 2 for train in ALL_LINES], slices=(-900, 900))
    ).layout
    assert (echoes.slices[:4].tolist(), echoes.contrasts[:4].tolist()) == ([0, 0, 1, 1], [0, 1, 0, 1])
    assert echoes.flags[:2].tolist() == [0, Flag.REVERSE]
    trains = open_sequence(
        lines_file(tmp_path / "b.seq", [[line, line + 1] for (line,) in ALL_LINES[::2]])
    ).layout
    assert (trains.lines.tolist(), set(trains.contrasts)) == (list(range(SIZE)), {0})


@pytest.mark.parametrize(
    ("spoil", "named"),
    [
        (lambda text: "hello", "no Pulseq file"),
        (lambda text: text.replace("minor 5", "minor 3"), "format 1.3"),
        (lambda text: text[: text.index("[ADC]")], "cut short"),
        (lambda text: text.replace("[TRAP]", "[OTHER]"), "uses gradient 1"),
        (lambda text: text.replace("num_samples 400", "num_samples 4000000000"), "shapes have over"),
        (lambda text: text.replace("FOV ", "RequiredExtensions NEW\nFOV "), "extension NEW"),
        (lambda text: text.replace(" e\n", " r\n"), "spin echoes"),
    ],
)
def test_a_bad_file_is_refused_by_name_and_without_its_folder(tmp_path, spoil, named):
    path = lines_file(tmp_path / "a.seq", ALL_LINES[:3])
    path.write_text(spoil(path.read_text()))
    with pytest.raises(ValueError, match=f"^the sequence a.seq .*{named}"):
        open_sequence(path)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"trains": [list(range(-16, 16))]}, "32 lines to and fro .* echo-planar"),
        ({"label": lambda n: [pp.make_label("SMS", "SET", 1)]}, "multiband"),
        ({"before": -40}, "near the centre of k-space"),
        ({"trains": [[0]] * 3}, "one line"),
    ],
)
def test_scans_that_would_come_out_wrong_are_refused_by_name(tmp_path, options, named):
    with pytest.raises(ValueError, match=named):
        open_sequence(lines_file(tmp_path / "a.seq", **{"trains": ALL_LINES, **options}))


def shots(path, pulse, rephased=1.0, phases=(0,)):
    sequence, (_, select, rephase) = pp.Sequence(SYSTEM), excitation()
    read = pp.make_trapezoid("x", flat_area=SIZE / FOV, flat_time=SIZE * 2e-5, system=SYSTEM)
    for (line,), pulse.phase_offset in zip(ALL_LINES, cycle(phases)):
        sequence.add_block(pulse, select)
        sequence.add_block(
            lobe("x", -read.area / 2), lobe("y", line / FOV), lobe("z", rephased * rephase.area)
        )
        sequence.add_block(read, pp.make_adc(SIZE, dwell=2e-5, delay=read.rise_time))
    return open_sequence(save(sequence, path)).layout


def test_pulses_tell_of_multiband_echoes_and_ghosts_without_any_label(tmp_path):
    pulse, path = excitation()[0], tmp_path / "a.seq"
    assert shots(path, pulse).doubts == ()
    assert "the receiver's does not" in shots(path, pulse, phases=(0, np.pi)).doubts[0]
    with pytest.raises(ValueError, match=r"not rephased.*spin echoes"):
        shots(path, pulse, rephased=-1)
    pulse.signal = pulse.signal * np.cos(2 * np.pi * 20e3 * pulse.t)
    with pytest.raises(ValueError, match="multiband"):
        shots(path, pulse)


def test_a_triggered_cine_without_labels_gets_its_heart_phases(tmp_path):
    trains = [[line] for segment in np.split(np.arange(-16, 15), range(4, 31, 4)) for line in [*segment] * 3]
    trigger = pp.make_trigger("physio1", duration=1e-3)
    layout = open_sequence(
        lines_file(tmp_path / "a.seq", trains, label=lambda n: [trigger] * (not n % 12))
    ).layout
    assert layout.phases.tolist() == [*np.repeat([0, 1, 2] * 7, 4), *np.repeat([0, 1, 2], 3)]


def test_every_label_of_pypulseq_and_every_extension_is_in_the_table():
    names = [*pp.get_supported_labels(), *EXTENSIONS]
    assert sorted(name for own in entries_for("Pulseq", names).values() for name in own) == sorted(names)


def test_three_dimensions_are_refused(tmp_path):
    with pytest.raises(ValueError, match="only 2-D"):
        open_sequence(lines_file(tmp_path / "a.seq", ALL_LINES[:4], kz=20))


def test_a_folder_is_a_table_and_follows_its_files(tmp_path):
    (folder := tmp_path / "in").mkdir()
    outside = lines_file(tmp_path / "outside.seq", ALL_LINES[:3])
    (folder / "junk.seq").write_bytes(b"\xff\x00")
    assert [find_sequence(folder, key) for key in ("../outside", "../outside.seq", str(outside), "a")] == [
        None
    ] * 4
    first = open_sequence(lines_file(folder / "a.seq", ALL_LINES[:4]))
    assert all(
        find_sequence(folder, key) is first for key in ("a", "a.seq", first.hash, first.hash[:8].upper())
    )
    lines_file(folder / "a.seq", ALL_LINES[:5])
    assert (find_sequence(folder, first.hash), len(find_sequence(folder, "a").timeline)) == (None, 5)


@pytest.mark.parametrize("end", [b"\r", b"\r\n"])
@pytest.mark.parametrize("is_signed", [True, False])
def test_a_file_is_found_by_its_hash_whatever_its_line_ends(tmp_path, end, is_signed):
    path = lines_file(tmp_path / "a.seq", ALL_LINES[:4])
    if not is_signed:
        path.write_bytes(path.read_bytes().partition(b"\n[SIGNATURE]")[0])
    signed = open_sequence(path).hash
    path.write_bytes(path.read_bytes().replace(b"\n", end))
    assert (len(find_sequence(tmp_path, signed).timeline), passed_over(tmp_path)) == (4, "")


def test_files_that_no_hash_can_find_are_named_up_to_a_bound(tmp_path):
    (tmp_path / "a.seq").touch()
    (tmp_path / "b.seq").symlink_to("nowhere")
    for name in "cde":
        (tmp_path / f"{name}.seq").write_text("hello")
    assert passed_over(tmp_path).split("; ") == [
        "the sequence a.seq cannot be read: it is empty",
        "the sequence b.seq is not a file",
        "the sequence c.seq cannot be read: it is no Pulseq file, as it lacks [VERSION] or [BLOCKS]",
        "nor can 2 more be used",
    ]
