from functools import cache

import pytest

from psstream.lab.player import play
from psstream.sequence.write.building import build
from psstream.sequence.write.protocol import Protocol
from tests.sequence.helpers import SMALL, SUBJECT


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("sequences")


@pytest.fixture(scope="session")
def own(folder):
    """Write one of psstream's sequences, once, and give its path."""

    @cache
    def write(trajectory="cartesian", contrast="bssfp", order="designed"):
        path = folder / f"{trajectory}-{contrast}-{order}.seq"
        options = {
            "format": "1.5" if contrast == "gre" else "1.4",
            "lines_per_frame": 7 if trajectory == "radial" else 3,
        }
        build(Protocol(trajectory=trajectory, contrast=contrast, order=order, **SMALL, **options)).write(path)
        return path

    return write


@pytest.fixture(scope="session")
def played():
    """Play a file, once, and give the scan and its readouts."""

    @cache
    def scan_by(path):
        scan = play(path, **SUBJECT)
        return scan, list(scan.messages())

    return scan_by
