"""What a release offered still stands. That release made the data files here: never make them anew."""

import hashlib
import importlib
import json
from pathlib import Path

import numpy as np
import pytest

import psstream
from psstream.lab import score
from psstream.mrd import open_recording
from psstream.pipeline import NoiseStore, find_chains
from psstream.recon import method_names, methods
from tests.gadgets.helpers import pixels, run, small_scan
from tests.released import behaviour, scores
from tests.released.surface import surface

HERE = Path(__file__).parent


@pytest.fixture(params=["7d370e6", "071d71b"])
def released(request):
    return json.loads((HERE / f"surface-{request.param}.json").read_text())


@pytest.fixture(scope="module")
def present():
    return surface()


def still_takes(old, new):
    """Whether every call that suited the `old` signature suits the `new` one, and means the same."""

    def parts(signature):
        words = signature.split()
        places = next((index for index, word in enumerate(words) if word.startswith("*")), len(words))
        names = [word.rstrip("=") for word in words]
        required = {word for word in words if word[0] != "*" and word[-1] != "="}
        return names[:places], set(names) - {"*"}, required

    (old_order, old_names, old_required), (order, names, required) = parts(old), parts(new)
    return order[: len(old_order)] == old_order and old_names <= names and required <= old_required


@pytest.mark.parametrize(
    ("new", "fine"),
    [
        *[(new, True) for new in ("a b= * c=", "a= b= d= * c= e=", "a b= c=")],
        *[
            (new, False)
            for new in ("b= a * c=", "a d= b= * c=", "a b * c=", "a b=", "a * b= c=", "a b= * c= d")
        ],
    ],
)
def test_the_check_knows_a_broken_signature(new, fine):
    assert still_takes("a b= * c=", new) == fine


def test_no_released_name_has_gone(released, present):
    gone = {
        owner: missing
        for owner, names in released["names"].items()
        if (missing := set(names.split()) - set(present["names"].get(owner, "").split()))
    }
    assert not gone


def test_every_released_call_still_works(released, present):
    calls = present["calls"]
    broken = {
        name: (old, calls.get(name))
        for name, old in released["calls"].items()
        if name not in calls or not still_takes(old, calls[name])
    }
    assert not broken


def test_every_released_value_of_a_setting_is_still_taken(released):
    declared = find_chains().default.declared
    for name, ends in released["ranges"].items():
        assert [declared[name].parse(end) for end in ends] == ends, name


def test_a_released_recording_opens_whole():
    with open_recording(HERE / "recording-1.mrd") as recording:
        readouts = list(recording.messages())
    assert (recording.config, json.loads(recording.parameters)) == ("psstream", {"parameters": {"rank": 4}})
    assert recording.header.encodings[0].encoded.matrix == (16, 16, 1)
    assert [readout.header.scan_counter for readout in readouts] == list(range(92))
    samples = b"".join(readout.data.tobytes() for readout in readouts)
    assert hashlib.sha256(samples).hexdigest().startswith("b1db61fd335b6e86")


def test_a_released_noise_file_opens_whole():
    noise = NoiseStore(HERE / "noise-1").load("released")
    np.testing.assert_array_equal(noise.covariance, [[2, 0.5 - 0.25j], [0.5 + 0.25j, 3]])
    assert (noise.n_samples, noise.dwell_us, noise.coil_labels) == (128, 5, ("front", "back"))


def test_the_released_chain_file_still_makes_the_released_picture():
    chain, images = find_chains([HERE / "chain-1.toml"]).default, []
    assert (len(chain.links), chain.resolve()["hop"]) == (11, 0.1)
    with open_recording(HERE / "recording-1.mrd") as recording:
        settings = {"output": chain.resolve()["output"]}
        status = psstream.reconstruct_stream(
            recording.header,
            recording.messages(),
            images.append,
            settings,
            parameters=recording.parameters,
            chain=chain,
        )
    assert status.images == {"window": 21, "live": 21, "final": 21}
    mean = np.mean([image.data[0, 0] for image in images], axis=0)
    assert np.corrcoef(mean.ravel(), np.load(HERE / "recording-1-mean.npy").ravel())[0, 1] > 0.95


def holds(old, new):
    """Whether all of `old` is still so. A mapping may have grown."""
    if isinstance(old, dict):
        return all(key in new and holds(value, new[key]) for key, value in old.items())
    return old == new


@pytest.mark.parametrize("use", behaviour.USES, ids=lambda use: use.__name__)
def test_released_entry_points_do_what_they_did(use):
    old, new = json.loads((HERE / "behaviour-071d71b.json").read_text()), json.loads(json.dumps(use()))
    assert holds(old[use.__name__], new), new


@pytest.mark.parametrize("kind", scores.KINDS)
def test_no_kind_of_scan_or_output_is_worse_than_it_was(kind):
    old, new = json.loads((HERE / "scores-071d71b.json").read_text())[kind], scores.scores(kind)
    assert all(np.all(np.subtract(new[output], old[output]) > -0.3) for output in old), (old, new)


OWN_METHOD = """
from psstream.recon import Method, Movie

STARTS = []

def refine(system, weight, start):
    STARTS.append((weight, start is None))
    solve = system.operator(weight).solve
    images, convergence = solve(system.right_side, start=start, tolerance=1e-3, most_iterations=60)
    return Movie(images, system.basis.vectors{more})

METHOD = Method.streaming("{name}", refine, lambda sampling: 0.02, stream_factor=1.5, smoothed={smoothed})
"""


@pytest.mark.parametrize(("name", "more", "smoothed"), [("mine", ", convergence", False), ("ours", "", True)])
def test_a_streaming_method_of_ones_own_solves_every_hop(name, more, smoothed, tmp_path, monkeypatch):
    (tmp_path / f"{name}.py").write_text(OWN_METHOD.format(name=name, more=more, smoothed=smoothed))
    monkeypatch.setattr(methods, "__path__", [*methods.__path__, str(tmp_path)])
    chain = find_chains().default
    # The choices were listed when the chain was first used.
    monkeypatch.setitem(vars(chain.declared["method"]), "choices", method_names())
    scan = small_scan(frames=150)
    series, status = run(scan, method=name, output="window,live")
    starts = importlib.import_module(f"{methods.__name__}.{name}").STARTS
    assert starts == [(0.03, True)] + [(0.03, False)] * (status.solves - 1)
    assert status.solves == 8
    still = score(np.broadcast_to(scan.truth.mean(0), scan.truth.shape), scan.truth)
    for images in series:
        assert score(pixels(images), scan.truth).moving_psnr > still.moving_psnr + 10
