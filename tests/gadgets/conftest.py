import pytest

from psstream.service import Service, ServiceOptions


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    options = ServiceOptions(port=0, http_port=0, zmq_port=0, noise_dir=tmp_path_factory.mktemp("noise"))
    with Service(options) as running:
        running.wait_ready()
        yield running
