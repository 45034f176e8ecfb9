"""Uses the entry points as an outside program would. A release's own Python prints its `behaviour-*.json`."""

import contextlib
import io
import json
import os
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import psstream
from psstream import lab, mrd, pipeline, recon, service
from psstream.cli.main import main

PLAN = {"rows": 24, "columns": 32, "coils": 4, "frames": 90}
SETTINGS = {"output": "window,live,final", "rank": 6, "hop": 0.1, "catchup": False}
COMMANDS = [
    "simulate -o scan.h5 --matrix 24 --coils 4 --frames 40 --form slices=2",
    "recon scan.h5 -o images.h5",
    *(f"export images.h5 -o out.{suffix}" for suffix in ("gif", "nii.gz", "cfl", "npy", "mat", "png")),
    "export images.h5 -o dicom --format dicom",
    "export scan.h5 -o kspace.cfl",
    "inspect scan.h5 -o sampling.png",
]


def described(images):
    first = images[0]
    return {
        "numbers": [first.header.image_series_index, first.header.image_index, images[-1].header.image_index],
        "pixels": [str(first.data.dtype), *first.data.shape],
        "meta": dict.fromkeys(sorted(first.meta), True),
        "output": first.meta["psstream_output"],
        "last time": images[-1].meta["psstream_time_ms"],
    }


def library():
    scan = lab.simulate(lab.ScanPlan(**PLAN))
    result = psstream.reconstruct(scan.kspace, scan.rows, scan.is_navigator, 24, SETTINGS, noise=scan.noise)
    fields = (
        "state outcome method matrix coils series navigator noise readouts frames images rank merged_hops"
    )
    return {
        "series": {str(number): described(images) for number, images in result.series.items()},
        "status": {name: getattr(result.status, name) for name in (*fields.split(), "given_up", "warnings")},
    }


def server():
    scan = lab.simulate(lab.ScanPlan(**PLAN))
    with tempfile.TemporaryDirectory() as folder:
        options = service.ServiceOptions(port=0, http_port=0, zmq_port=0, noise_dir=Path(folder))
        with service.Service(options) as running:
            parameters = json.dumps({"parameters": {"catchup": False}})
            reply = service.send_scan(
                "127.0.0.1", running.port, scan.header, scan.messages(), parameters=parameters, speed=0
            )
    return {"images": described(reply.images), "errors": list(reply.errors)}


def gadgets():
    """What a gadget of one's own sees of each public item, in the places that the manual names."""
    scan, seen = lab.simulate(lab.ScanPlan(**PLAN)), {}
    places = {"sort": "Received", "whiten": "NoiseReadout", "gather": "Readout", "window": "Navigator"}

    def watcher(kind):
        class Watcher(pipeline.Gadget):
            accepts = (getattr(pipeline, kind),)

            def process(self, item):
                data = item.acquisition.data if kind == "Received" else item.data
                count = len(data) if kind == "Pictures" else 1
                seen[kind] = [seen.get(kind, [0])[0] + count, str(data.dtype), *data.shape[-2:]]
                yield item

        return pipeline.Link(f"watch{kind}", Watcher)

    chain, links = pipeline.find_chains().default, []
    for link in chain.links:
        kind = (places | {"scale": "Pictures"}).get(link.name)
        links += [watcher(kind), link] if kind else [link]
    chain = replace(chain, links=tuple(links))
    psstream.reconstruct_stream(scan.header, scan.messages(), [].append, SETTINGS | {"coils": 3}, chain=chain)
    return seen


def arrays():
    scan = lab.simulate(lab.ScanPlan(**PLAN))
    problem = recon.prepare(scan.kspace, scan.rows, scan.is_navigator, 24, scan.noise, 3, 6)
    system, method = problem.system(), recon.get_method("tikhonov")
    movie, encoding = method.run(problem), problem.encoding(layered=True)
    refined = method.refine(problem.system_in(encoding, False), 0.03, movie.images)
    return {
        "problem": [
            *problem.shape,
            len(problem.maps),
            len(problem.readouts),
            round(problem.sampling.nkspc, 2),
        ],
        "system": [system.phi.shape, system.psi.shape, system.right_side.shape, encoding.maps.shape],
        "lambda": round(method.default_regularisation(problem), 4),
        "movie": [movie.images.shape, movie.without_last(2).frames().shape, refined.frames(slice(3)).shape],
        "fits": bool(np.all(problem.misfits(movie) < 2)),
        "rules": [method.rules.hop_seconds, method.rules.history_seconds, method.rules.adaptive],
        "streams": {name: recon.get_method(name).rules is not None for name in recon.method_names()},
    }


def files():
    """The files that each command writes."""
    written = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for command in COMMANDS:
            before = set(Path().rglob("*"))
            with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
                code = main(command.split())
            names = sorted(map(os.fspath, set(Path().rglob("*")) - before))
            written[command] = [code, len(names), *names[:4], names[-1]]
        written["read back"] = described(mrd.read_images("images.h5")[2])
    return written


USES = (library, server, gadgets, arrays, files)

if __name__ == "__main__":
    print("{" + ",\n".join(f'"{use.__name__}": {json.dumps(use())}' for use in USES) + "}")
