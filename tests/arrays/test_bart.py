"""Arrays that BART wrote are read, and BART makes sense of ours."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from psstream.arrays import cfl
from psstream.arrays.bart_scan import read_bart_scan
from psstream.lab import score, with_forms
from psstream.mrd import read_images, write_scan
from tests.gadgets.helpers import pixels, small_scan

needs_bart = pytest.mark.skipif(not shutil.which("bart"), reason="BART is not installed")
TURNING = "--rotation-angle 3 --rotation-steps 12"


def bart(*commands):
    for words in commands:
        done = subprocess.run(["bart", *words.split()], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
    return done.stdout


def movie(name):
    return cfl.read_cfl(Path(f"{name}.cfl")).T.squeeze()


def save(name, array, *axes):
    cfl.write_cfl(*cfl.pair_of(Path(f"{name}.cfl")), dict(zip(axes, array.shape, strict=True)), [array])


@needs_bart
def test_barts_undersampled_kspace_gives_barts_image(psstream):
    bart(f"phantom -x 48 -T {TURNING} object", "phantom -x 48 -S 4 maps", "fmac object maps coils")
    bart("resize -c 1 40 coils narrow", "fft -u 3 narrow full", "rss 8 narrow truth")
    pattern = np.arange(40) % 2 == np.arange(12)[:, None] % 2
    save("pattern", pattern, cfl.TIME, cfl.PHASE)
    bart("fmac full pattern kspace")
    assert "12 images" in psstream("recon kspace -o images.cfl --frame-ms 50 --set pixels=complex")
    assert [int(bart(f"show -d {axis} images")) for axis in (0, 1, 10)] == [48, 40, 12]
    bart("cabs images magnitude", "avg 1024 truth mean", "repmat 10 12 mean frozen")
    assert float(bart("nrmse truth magnitude")) < 0.5 * float(bart("nrmse truth frozen"))
    psstream("compare images.cfl truth.hdr --min-psnr 25")
    psstream("recon kspace.cfl -o images.h5 --frame-ms 50")
    assert read_images("images.h5")[1][3].meta["psstream_frame_ms"] == ["50.000"]
    assert "12 frames" in psstream("export truth.cfl -o truth.gif --frame-ms 50")


@needs_bart
@pytest.mark.parametrize("forms", [(), ("oversampling=2", "reversed"), ("siemens",)])
def test_bart_reconstructs_exported_kspace(psstream, forms):
    scan = with_forms(small_scan(frames=18, sampling="comb", lines_per_frame=12), *forms)
    write_scan("scan.h5", scan.header, scan.messages())
    assert "18 frames, 40.8 ms apart" in psstream("export scan.h5 -o kspace.cfl")
    bart("avg -w 1024 kspace mean", "fft -i -u 3 mean coils", "rss 8 coils image")
    assert score(movie("image")[None], scan.truth.mean(axis=0)[None]).psnr > 30


def radial_scan():
    return small_scan(rows=32, columns=32, frames=12, trajectory="radial", lines_per_frame=13)


@needs_bart
def test_barts_radial_kspace_gives_the_movie_that_it_was_made_from(psstream):
    save("object", radial_scan().truth, cfl.TIME, cfl.PHASE, cfl.READ)
    bart(
        "traj -r -s 7 -x 64 -y 156 all", "scale 0.5 all oversampled", "reshape 1028 13 12 oversampled spokes"
    )
    bart(
        "phantom -x 32 -S 4 maps", "fmac object maps coils", "rss 8 coils truth", "nufft spokes coils kspace"
    )
    assert "warning" not in psstream("recon kspace --trajectory spokes --frame-ms 40 -o images.cfl")
    psstream("compare images truth --min-psnr 32")
    assert "its trajectory 1 of 156" in psstream("recon kspace --trajectory all -o x.h5", status=1)
    bart("scale 0.03 spokes small")
    assert "bart scale" in psstream("recon kspace --trajectory small -o x.h5", status=1)


@needs_bart
@pytest.mark.parametrize("orientation", ["plain", "reversed"])
def test_bart_reconstructs_exported_spokes(psstream, orientation):
    write_scan("scan.h5", radial_scan().header, radial_scan().messages())
    psstream(f"export scan.h5 -o k.cfl --set orientation={orientation}")
    bart("reshape 1028 168 1 k samples", "reshape 1028 168 1 k-traj spokes")
    bart("nufft -i -d 32:32:1 spokes samples coils", "rss 8 coils image")
    mean = radial_scan().truth.mean(axis=0)
    expected = mean if orientation == "plain" else np.roll(mean[::-1, ::-1], 1, (0, 1))
    assert score(movie("image")[None], expected[None]).psnr > 32


@pytest.mark.parametrize("forms", [(), ("asymmetric-echo", "partial-fourier")])
def test_kspace_comes_back_from_cfl_as_good_as_it_went(psstream, forms):
    scan = with_forms(small_scan(), *forms)
    write_scan("scan.h5", scan.header, scan.messages())
    psstream("export scan.h5 -o kspace.cfl")
    psstream("recon scan.h5 -o direct.h5")
    assert "give --frame-ms" in psstream("recon kspace.cfl -o back.h5")
    direct, back = (score(pixels(read_images(f"{name}.h5")[1]), scan.truth) for name in ("direct", "back"))
    assert back.psnr > direct.psnr - 0.5
    assert back.moving_psnr > direct.moving_psnr - 0.5


def test_slices_go_to_files_of_their_own_and_come_from_axis_13(psstream):
    scan = with_forms(small_scan(frames=40), "slices")
    write_scan("scan.h5", scan.header, scan.messages())
    psstream("export scan.h5 -o k.cfl")
    both = np.stack([movie("k-slice0"), movie("k-slice1")])
    save("both", both, cfl.SLICE, cfl.TIME, cfl.COIL, cfl.PHASE, cfl.READ)
    psstream("recon both.cfl -o out.npy")
    psstream("recon k-slice1.cfl -o second.npy")
    psstream("compare out-series2-final.npy second.npy --min-psnr 60")
    psstream("compare out-series1-final.npy second.npy --min-psnr 30", status=1)


def test_unusable_arrays_are_named_with_the_way_forward(psstream):
    scan = small_scan(frames=12)
    write_scan("scan.h5", scan.header, scan.messages())
    psstream("export scan.h5 -o k.cfl")
    kspace = movie("k").copy()
    for axes, cause in {
        (cfl.TIME, cfl.COIL, cfl.PARTITION, cfl.READ): "37 entries on axis 2",
        (cfl.TIME, cfl.COIL, cfl.PARTITION, cfl.PHASE): "name its --trajectory",
    }.items():
        save("bad", kspace, *axes)
        assert cause in psstream("recon bad.cfl -o out.h5", status=1)
    save("bad", kspace.swapaxes(2, 3), cfl.TIME, cfl.COIL, cfl.PHASE, cfl.READ)
    assert "bart transpose 0 1" in psstream("recon bad.cfl -o out.h5", status=1)
    save("bad", 0 * kspace, cfl.TIME, cfl.COIL, cfl.PHASE, cfl.READ)
    assert "nothing but zeros" in psstream("recon bad.cfl -o out.h5", status=1)
    assert "it has 4 coils" in psstream("compare k.cfl k.cfl", status=1)
    assert "the input file itself" in psstream("recon k -o k.cfl --force", status=1)
    Path("bad.hdr").write_text("# Dimensions\n44 37 1 5\n")
    assert "the sizes in bad.hdr make 65120" in psstream("recon bad.cfl -o out.h5", status=1)
    Path("bad.hdr").unlink()
    assert "needs its sizes from bad.hdr" in psstream("recon bad.cfl -o out.h5", status=1)
    assert not Path("out.h5").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_header_may_be_written_by_hand(tmp_path, encoding):
    np.arange(6, dtype=np.complex64).tofile(tmp_path / "a.cfl")
    (tmp_path / "a.hdr").write_bytes("# Command\r\nones 2\r\n# Dimensions \r\n3\t2 \r\n".encode(encoding))
    assert cfl.read_cfl(tmp_path / "a.cfl").squeeze().tolist() == [[0, 3], [1, 4], [2, 5]]


@pytest.mark.parametrize("height", [24, 40])
def test_a_trajectorys_reach_along_each_axis_sets_the_matrix(tmp_path, height):
    spokes = np.exp(1j * np.pi * np.arange(41) / 41)[:, None] * (np.arange(80) - 39.5) / 80
    points = np.stack([40 * spokes.real, height * spokes.imag, 0 * spokes.real], axis=-1)
    save(tmp_path / "t", points, cfl.PARTITION, cfl.PHASE, cfl.READ)
    save(
        tmp_path / "k",
        np.exp(-400 * np.abs(spokes) ** 2 + 1j) * np.ones((2, 1, 1)),
        cfl.COIL,
        cfl.PARTITION,
        cfl.PHASE,
    )
    scan = read_bart_scan(tmp_path / "k.cfl", tmp_path / "t.cfl", None, print)
    assert scan.header.encodings[0].recon.matrix == (40, height, 1)
    assert np.abs([one.trajectory for one in scan.messages()]).max(axis=(0, 1)) == pytest.approx(
        0.49, abs=0.01
    )
