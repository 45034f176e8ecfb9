"""Bounds the HTTP connections without ever turning a new one away."""

import asyncio

from uvicorn.protocols.http.h11_impl import H11Protocol

MOST_CONNECTIONS = 128


def bounded_protocol() -> type[H11Protocol]:
    """Make one server's protocol: at the bound, the connection that has been silent longest is dropped.

    uvicorn's own limit answers the newcomer with 503, so idle connections could fail the health checks.
    """
    by_silence: list[asyncio.Transport] = []

    class Bounded(H11Protocol):
        def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
            super().connection_made(transport)
            by_silence[:] = [one for one in by_silence if one.get_protocol() in self.connections]
            by_silence.append(transport)
            if len(by_silence) > MOST_CONNECTIONS:
                quietest = next(one for one in by_silence if not _is_viewer(one))
                by_silence.remove(quietest)
                quietest.abort()

        def data_received(self, data: bytes) -> None:
            by_silence.remove(self.transport)
            by_silence.append(self.transport)
            super().data_received(data)

    return Bounded


def _is_viewer(transport: asyncio.Transport) -> bool:
    """Know a WebSocket that has not been told to leave. Those only listen, and the feed bounds them."""
    return not getattr(transport.get_protocol(), "close_sent", True)
