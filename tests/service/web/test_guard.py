import socket
from unittest.mock import Mock

import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from psstream.service.monitor import Monitor
from psstream.service.web import WebServer
from tests.service.web.helpers import next_message, serving

TOKEN = "s3cret+token"
BEARER = {"Authorization": f"Bearer {TOKEN}"}
GUARDED = ["/", "/status", "/metrics", "/openapi.json", "/static/main.js"]


@pytest.fixture(scope="module")
def server():
    with serving(token=TOKEN, allowed_hosts=["Recon.Example.org", "*.mri.example"]) as (_, client):
        yield client


@pytest.fixture
def client(server):
    server.cookies.clear()
    return server


def opens_websocket(client, **options):
    try:
        with connect(f"ws://127.0.0.1:{client.base_url.port}/ws", proxy=None, **options) as websocket:
            return next_message(websocket, "status")["ready"]
    except InvalidStatus:
        return False


@pytest.mark.parametrize("path", GUARDED)
def test_the_token_guards(client, path):
    assert client.get(path).status_code == 401
    assert client.get(path, headers={"Authorization": "Bearer wröng".encode()}).status_code == 401
    assert client.get(path, headers=BEARER).status_code == 200


@pytest.mark.parametrize("path", ["/healthz", "/readyz"])
def test_health_needs_no_token_and_takes_any_name(client, path):
    assert client.get(path, headers={"Host": "replica-1.internal:8080"}).status_code == 200


@pytest.mark.parametrize("method", ["form", "link"])
def test_signing_in_gives_a_cookie_that_is_not_the_token(client, method):
    def sign_in(token):
        fields = {"token": token}
        return client.post("/", data=fields) if method == "form" else client.get("/", params=fields)

    assert sign_in("wrong").status_code == 401
    assert client.get("/status").status_code == 401
    reply = sign_in(TOKEN)
    assert reply.status_code == 303
    assert "HttpOnly" in reply.headers["set-cookie"]
    assert "s3cret" not in reply.headers["set-cookie"]
    assert client.get("/status").status_code == 200


@pytest.mark.parametrize(
    ("host", "path", "code"),
    [
        ("localhost:8080", "/status", 200),
        ("192.0.2.7:8080", "/status", 200),
        ("[::1]:8080", "/status", 200),
        (socket.gethostname(), "/status", 200),
        ("recon.example.org", "/status", 200),
        ("a.mri.example:443", "/status", 200),
        ("other.example", "/status", 400),
        ("localhost.other.example", "/", 400),
        ("[broken", "/status", 400),
        ("replica-1:8080", "/metrics", 200),
        ("replica-1:8080", "/status", 400),
        ("other.example", "/metrics", 400),
    ],
)
def test_host_header(client, host, path, code):
    assert client.get(path, headers=BEARER | {"Host": host}).status_code == code


def test_the_websocket_needs_the_token_and_our_own_origin(client):
    own = f"http://127.0.0.1:{client.base_url.port}"
    assert opens_websocket(client, additional_headers=BEARER)
    assert opens_websocket(client, additional_headers=BEARER, origin=own)
    assert not opens_websocket(client, origin=own)
    for origin in ("http://other.example", "http://127.0.0.1:1", "null"):
        assert not opens_websocket(client, additional_headers=BEARER, origin=origin)


def test_replies_forbid_outside_requests_and_caching(client):
    for reply in (client.get("/"), client.get("/", headers=BEARER)):
        assert reply.headers["content-security-policy"].startswith("default-src 'none'")
        assert reply.headers["cache-control"] == "no-store"


@pytest.mark.parametrize(
    ("address", "token", "warned"),
    [("0.0.0.0", None, True), ("0.0.0.0", TOKEN, False), ("127.0.0.1", None, False)],
)
def test_exposure_without_a_token_is_warned_of(monkeypatch, caplog, address, token, warned):
    monkeypatch.setattr(socket, "create_server", lambda *_, **__: Mock(getsockname=lambda: (address, 8080)))
    WebServer(Monitor(1), address, 8080, token)
    assert ("has no token" in caplog.text) == warned


def test_an_empty_token_is_refused():
    with pytest.raises(ValueError, match="token is empty"):
        WebServer(Monitor(1), "127.0.0.1", 0, " ")
