import hashlib
import re
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pypulseq as pp
import pytest

from psstream.cli.main import main
from psstream.mrd import Flag
from psstream.sequence.read.lookup import open_sequence
from psstream.sequence.read.protocol_labels import N_DIGITS, LabelledProtocol
from psstream.sequence.write.acoustics import Band
from psstream.sequence.write.building import build
from psstream.sequence.write.hardware import read_hardware
from psstream.sequence.write.order import line_order
from psstream.sequence.write.protocol import Protocol, Scanner
from psstream.sequence.write.repetition import HZ_PER_TESLA, Repetition
from tests.sequence.helpers import FOV, SIZE

VARIANTS = [(trajectory, contrast) for trajectory in ("cartesian", "radial") for contrast in ("bssfp", "gre")]
BRIEF = ["--seconds", "0.1", "--run-up", "0.1"]


@pytest.mark.parametrize(("trajectory", "contrast"), VARIANTS)
def test_pypulseq_reads_each_variant_back_as_we_do(own, trajectory, contrast):
    path = own(trajectory, contrast)
    file, theirs = open_sequence(path), pp.Sequence(Repetition(Protocol(), Scanner()).system)
    theirs.read(str(path))
    assert theirs.check_timing() == (True, [])
    assert file.hash == hashlib.md5(path.read_bytes().split(b"\n[SIGNATURE]")[0]).hexdigest()
    timeline, signal = file.timeline, np.flatnonzero(file.layout.has_signal)
    k = theirs.calculate_kspace()[0].T.reshape(len(timeline), 2 * SIZE, 3)[signal]
    np.testing.assert_allclose([timeline.positions(one) for one in signal], k, atol=1e-3)
    labels = theirs.evaluate_labels(evolution="adc")
    for name in ("LIN", "REP", "NOISE"):
        np.testing.assert_array_equal(timeline.labels[name], labels[name])
    lines = labels["LIN"][signal]
    radii = (np.arange(2 * SIZE) - SIZE) / (2 * FOV)
    if trajectory == "radial":
        expected = np.outer(np.exp(1j * np.radians(23.6277) * lines), radii)
    else:
        expected = radii + 1j * (lines[:, None] - SIZE // 2) / FOV
    np.testing.assert_allclose(k[..., 0] + 1j * k[..., 1], expected, atol=0.1)
    np.testing.assert_allclose(k[..., 2], 0, atol=0.01)
    net = np.diff(timeline.pulses.moment, axis=0)
    np.testing.assert_allclose(net, np.broadcast_to([0, 0, 375 * (contrast == "gre")], net.shape), atol=0.01)
    assert (file.layout.flags[:N_DIGITS] == Flag.NOISE).all()
    assert (
        LabelledProtocol.read(labels["LIN"][:N_DIGITS].tolist()).encoding.recon == file.layout.encoding.recon
    )


@pytest.mark.parametrize(("trajectory", "contrast"), VARIANTS)
def share_of_written(path, bands, gap=0.0):
    """By pypulseq's waveforms and one plain transform, over the imaging."""
    (sequence := pp.Sequence()).read(str(path))
    timeline = open_sequence(path).timeline
    starts = timeline.pulses.seconds - timeline.pulses.seconds[-1] + sum(sequence.block_durations.values())
    seconds = np.arange(timeline.seconds[-1] - 0.9, timeline.seconds[-1], 1e-5)
    gradients = [
        np.interp(seconds, times + gap * (starts.searchsorted(times - 1e-6) - len(starts)), values)
        for times, values in sequence.waveforms()
    ]
    power = np.sum(np.abs(np.fft.rfft(gradients * np.hanning(len(seconds)))) ** 2, axis=0)
    hertz = np.fft.rfftfreq(len(seconds), 1e-5)
    return sum(power[(hertz >= low) & (hertz <= high)].sum() for low, high in bands) / power[3:].sum()


@pytest.mark.parametrize(("trajectory", "contrast"), VARIANTS)
def test_the_defaults_keep_out_of_a_prismas_bands(tmp_path, trajectory, contrast):
    built = build(Protocol(trajectory=trajectory, contrast=contrast, seconds=1, run_up=0.1))
    built.write(tmp_path / "a.seq")
    assert share_of_written(tmp_path / "a.seq", [(540, 640), (1030, 1250)]) < 0.02
    assert (built.repetition.seconds, built.repetition.echo_seconds) == pytest.approx(
        (3.95e-3, 1.975e-3), abs=2e-5
    )


@pytest.mark.parametrize("vendor", ["siemens", "ge"])
def test_the_share_that_is_told_is_the_files_and_a_sites_bands_move_the_tr(tmp_path, vendor):
    path, scanner, bands = tmp_path / "a.seq", Scanner(vendor=vendor), [Band(480, 530), Band(740, 790)]
    with pytest.raises(ValueError, match=r"forbidden acoustic bands, 480-530, 740-790 Hz") as refusal:
        build(Protocol(tr=3.95, seconds=1, run_up=0.1), scanner, bands=bands)
    build(Protocol(tr=3.95, seconds=1, run_up=0.1), scanner, bands=()).write(path)
    told = int(re.search(r"(\d+)% of the grad", str(refusal.value))[1]) / 100
    assert told == pytest.approx(share_of_written(path, bands, scanner.gap), abs=0.02)
    build(Protocol(seconds=1, run_up=0.1), scanner, bands=bands).write(path)
    assert share_of_written(path, bands, scanner.gap) < 0.02


@pytest.mark.parametrize(("trajectory", "contrast"), VARIANTS[::3])
def test_a_file_for_ge_keeps_to_its_interpreters_rules(tmp_path, trajectory, contrast):
    built = build(
        Protocol(trajectory=trajectory, contrast=contrast, seconds=0.1, run_up=0.1), Scanner(vendor="ge")
    )
    built.write(tmp_path / "a.seq")
    (sequence := pp.Sequence()).read(str(tmp_path / "a.seq"))
    segments = []
    for block in map(sequence.get_block, sequence.block_events):
        labels = {label.label: label.value for label in (block.label or {}).values()}
        segments += [[labels["TRID"]]] if "TRID" in labels else []
        gradients = [one for one in (block.gx, block.gy, block.gz) if one]
        ramps = [
            time for one in gradients for time in (one.delay, one.rise_time, one.flat_time, one.fall_time)
        ]
        times = np.array([block.block_duration, *ramps, 2 * block.adc.dwell if block.adc else 0])
        np.testing.assert_allclose(times / 4e-6, (times / 4e-6).round(), atol=1e-6)
        assert all(one.amplitude for one in gradients)
        events = (block.rf, block.gx, block.gy, block.gz, block.adc)
        segments[-1].append((tuple(one is None for one in events), tuple(times.round(9))))
    assert len(set(map(tuple, segments))) == len({segment[0] for segment in segments}) == 4
    _, _, pulses, _, samples = sequence.calculate_kspace()
    assert (pulses[0] < samples[0], sequence.get_definition("pislquant")) == (True, 1)
    assert pulses[-1] - pulses[-2] + 117e-6 == pytest.approx(built.repetition.seconds)
    if contrast == "bssfp":
        assert samples[-150] - pulses[-1] == pytest.approx(built.repetition.seconds / 2, abs=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_the_gradients_together_keep_to_the_limits(seed):
    random, rasters = np.random.default_rng(seed), [(10, 1, 0.1), (4, 2, 2), (6.4, 6.4, 0.1)][seed % 3]
    scanner = Scanner(
        max_gradient=random.uniform(15, 60),
        max_slew=random.uniform(40, 200),
        max_b1=random.uniform(6, 20),
        **dict(zip(("gradient_raster", "rf_raster", "adc_raster"), rasters, strict=True)),
        rf_dead_time=96,
        adc_dead_time=32,
    )
    trajectory, contrast = VARIANTS[seed % 4]
    protocol = Protocol(
        trajectory=trajectory, contrast=contrast, slice=random.uniform(3, 10), seconds=0.05, run_up=0.1
    )
    built = build(protocol, scanner)
    seconds = np.arange(0, built.duration, 2e-6)
    gradients = np.array([np.interp(seconds, *axis) for axis in built.sequence.waveforms()]) / HZ_PER_TESLA
    assert np.linalg.norm(gradients, axis=0).max() <= 1e-3 * scanner.max_gradient
    assert np.linalg.norm(np.diff(gradients), axis=0).max() / 2e-6 <= scanner.max_slew
    assert np.abs(built.repetition.pulse.signal).max() / HZ_PER_TESLA <= 1e-6 * scanner.max_b1


def test_the_order_is_dense_at_the_centre_and_hardly_alternates():
    designed, spoiled, paper = (
        line_order(Protocol(**options), 0, 300) for options in ({}, {"contrast": "gre"}, {"order": "paper"})
    )
    assert sorted(designed) == sorted(spoiled)
    assert len(set(designed[::4])) == 1
    visits = np.bincount(np.delete(designed, np.s_[::4]), minlength=150)
    assert visits.min() >= 1
    assert visits[65:85].mean() > 2.5 * visits[:20].mean()

    def alternating(lines):
        return np.sum(np.abs(np.fft.rfft(lines)[np.fft.rfftfreq(len(lines)) > 0.45]) ** 2)

    assert alternating(designed) < alternating(paper) / 100


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ("--tr 2", "max-slew of 100 T/m/s"),
        ("--fov 100", "max-gradient of 25 mT/m"),
        ("--max-b1 0.6", "max-b1 of 0.6 µT"),
        ("--max-slew 2", "max-slew of 2 T/m/s"),
        ("--matrix 151", "even number of columns"),
        ("--matrix 64x96 --trajectory radial", "must be square"),
        ("--tr 3.4 --bands 540-640 --seconds 0.5", "forbidden acoustic bands, 540-640 Hz"),
        ("--bands 590", "rising ranges"),
        ("--vendor ge --gradient-raster 10", "multiple of 4 µs"),
        ("--seconds nan", "seconds must be from"),
    ],
)
def test_what_cannot_be_met_is_refused_by_name(tmp_path, capsys, options, named):
    assert main(["sequence", "-o", str(tmp_path / "a.seq"), *options.split()]) == 1
    assert named in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def hardware_file(path, limit):
    lines = [
        "asGPAParameters[0].sGCParameters.aflAcousticResonanceFrequency[0] = 590",
        "asGPAParameters[0].sGCParameters.aflAcousticResonanceBandwidth[0] = 100",
    ]
    for axis in "XYZ":
        lines += [f"flGSWDTau{axis}[{n}] = {tau}" for n, tau in enumerate((0.2, 0.05, 2.0))]
        lines += [f"flGSWDA{axis}[{n}] = {share}" for n, share in enumerate((0.4, 0.1, 0.5))]
        lines += [
            f"flGSWDStimulation{name}{axis} = {limit / (1 + (axis == 'Z'))}"
            for name in ("Limit", "Threshold")
        ]
        lines.append(f"asGPAParameters[0].sGCParameters.flGScaleFactor{axis} = 0.3")
    path.write_text("\n".join(lines))
    return str(path)


def test_the_command_reports_draws_and_checks_stimulation(tmp_path, capsys):
    path, hardware = tmp_path / "a.seq", hardware_file(tmp_path / "mild.asc", 60)
    assert (
        main(["sequence", "-o", str(path), *BRIEF, "--plot", str(tmp_path / "a.png"), "--hardware", hardware])
        == 0
    )
    printed, complaints = capsys.readouterr()
    assert all(text in printed for text in ("ms, TE", "lies in 540-640 Hz", open_sequence(path).hash))
    assert not complaints
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    sequence = pp.Sequence()
    sequence.read(str(path))
    as_it_stands = 100 * sequence.calculate_pns(hardware, do_plots=False)[1].max()
    worst = int(printed.split("stimulation")[1].split("%")[0])
    assert as_it_stands < worst < 2 * as_it_stands

    assert (
        main(
            [
                "sequence",
                "-o",
                str(tmp_path / "b.seq"),
                *BRIEF,
                "--hardware",
                hardware_file(tmp_path / "b.asc", 6),
            ]
        )
        == 1
    )
    assert "nerve stimulation" in capsys.readouterr().err
    assert not (tmp_path / "b.seq").exists()


def test_the_papers_tr_is_written_with_a_warning_unless_bands_forbid_it(tmp_path, capsys):
    common = ["sequence", "-o", str(tmp_path / "a.seq"), "--force", *BRIEF]
    assert main([*common, "--tr", "3.4"]) == 0
    assert "in a Prisma's forbidden acoustic bands" in capsys.readouterr().err
    assert main([*common, "--bands", "none"]) == 0
    assert "73.5 frames/s" in capsys.readouterr().out
    assert main([*common, "--tr", "3.4", "--hardware", hardware_file(tmp_path / "a.asc", 60)]) == 1


def test_a_hardware_file_is_read_however_it_was_saved_or_refused_with_the_cause(tmp_path):
    path = Path(hardware_file(tmp_path / "a.asc", 60))
    text, expected = path.read_text() + '\nname = "Müller" # µs\nflags = 0x1', read_hardware(path)
    assert (expected.bands, expected.coils[2].stim_limit) == ((Band(540, 640),), 30)
    for encoding, end in (("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("latin-1", "\r")):
        path.write_bytes(text.replace("\n", end).encode(encoding))
        assert read_hardware(path) == expected
    path.write_text("$INCLUDE safety.asc")
    with pytest.raises(ValueError, match=r"includes safety\.asc, which is missing"):
        read_hardware(path)
    (tmp_path / "safety.asc").write_text(text.replace("flGSWD", "GradPatSup.Phys.PNS.flGSWD"))
    assert read_hardware(path) == expected
    for old, new, named in (
        ("= 0.2", "= 0,2", "'0,2'"),
        ("= 0.4", "= 0.9", "add up"),
        ("Bandw", "", "Bandw"),
    ):
        path.write_text(text.replace(old, new))
        with pytest.raises(ValueError, match=named):
            read_hardware(path)
    for wrong in (tmp_path, tmp_path / "none.asc", Path(np.__file__)):
        with pytest.raises(ValueError, match="cannot be used as a gradient hardware file"):
            read_hardware(wrong)


def test_a_hardware_file_never_loses_its_bands_in_silence(tmp_path, capsys):
    path = Path(hardware_file(tmp_path / "a.asc", 60))
    lines = path.read_text().splitlines(keepends=True)
    bands, rest = ("".join(one for one in lines if ("Acoustic" in one) == kind) for kind in (True, False))
    path.write_text(rest)
    assert main(["sequence", "-o", str(tmp_path / "a.seq"), *BRIEF, "--hardware", str(path)]) == 0
    assert "a.asc lists no acoustic bands" in capsys.readouterr().err
    path.write_text(f"{rest}\n$INCLUDE b.asc")
    (tmp_path / "b.asc").write_text('$include a.asc\n$include "C:\\config\\the bands.asc"')
    with pytest.raises(ValueError, match=r"b\.asc includes the bands\.asc, which is missing"):
        read_hardware(path)
    (tmp_path / "the bands.asc").write_text(bands)
    assert read_hardware(path).bands == (Band(540, 640),)


def test_the_converters_files_gain_the_hash_once(tmp_path):
    stock = [tmp_path / "map.xml", tmp_path / "style.xsl"]
    stock[0].write_text(
        "<siemens><parameters><p><s>A</s><d>B</d></p></parameters><!-- </parameters> --></siemens>"
    )
    stock[1].write_text('<a xmlns:xsl="x"><userParameters><userParameterLong/></userParameters></a>')
    once, twice = ([tmp_path / f"{name}.xml", tmp_path / f"{name}.xsl"] for name in ("once", "twice"))
    for sources, targets in ((stock, once), (once, twice)):
        assert main(["sequence", "-o", str(targets[0]), "--converter", *map(str, sources)]) == 0
    assert [path.read_text() for path in once] == [path.read_text() for path in twice]
    entry, added = (
        ElementTree.parse(once[0]).find("parameters")[-1],
        ElementTree.parse(once[1]).find("userParameters")[-1],
    )
    assert entry.findtext("s") == "DICOM.tSequenceVariant"
    assert added.findtext(".//name") == "tSequenceVariant"
    assert added.find(".//{x}value-of").get("select") == entry.findtext("d").replace(".", "/")
    assert main(["sequence", "-o", str(tmp_path / "no"), "--converter", *map(str, stock[::-1])]) == 1


def test_a_server_never_loads_pypulseq():
    code = "import sys, psstream.cli.serve, psstream.gadgets.sort; sys.exit('pypulseq' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
