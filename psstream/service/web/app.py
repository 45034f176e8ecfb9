"""The HTTP routes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from fastapi import FastAPI, Response, Security, WebSocket
from fastapi.responses import HTMLResponse, JSONResponse, PlainTextResponse
from fastapi.security import HTTPBearer
from fastapi.staticfiles import StaticFiles

import psstream
from psstream.service.monitor import Monitor, ServiceStatus
from psstream.service.web.feed import Feed, to_json

STATIC = Path(__file__).with_name("static")


@dataclass(frozen=True)
class Health:
    """`unavailable` while the kernels warm up and while shutting down; `busy` at a limit of the MRD port."""

    status: Literal["ok", "unavailable", "busy"]


def create_app(monitor: Monitor, kept_bytes: int) -> FastAPI:
    """Build the application. It checks no credentials: wrap it in a `Guard`."""
    app = FastAPI(
        title="psstream",
        version=psstream.__version__,
        description="Health, status and metrics of a streaming cardiac MRI reconstruction service. "
        "The page gets its frames from a WebSocket at `/ws`, which OpenAPI cannot describe.",
        # Both of FastAPI's documentation pages load their scripts from the internet.
        docs_url=None,
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
    )
    feed = Feed(monitor, kept_bytes)
    bearer = HTTPBearer(
        auto_error=False, scheme_name="token", description="Needed if the server has a token."
    )
    guarded: dict[str, Any] = {
        "dependencies": [Security(bearer)],
        "responses": {
            400: {"description": "The Host header names a server that is not allowed."},
            401: {"description": "The token is missing or wrong."},
        },
        "openapi_extra": {"security": [{}]},
    }

    # The routes are coroutines so that they need no worker threads beside the reconstruction's.
    @app.get("/healthz", summary="Whether the process is alive")
    async def health() -> Health:
        """Always 200. Needs no token."""
        return Health("ok")

    @app.get(
        "/readyz",
        summary="Whether a scan would be taken now",
        response_model=Health,
        responses={503: {"model": Health, "description": "Warming up, shutting down, or busy."}},
    )
    async def readiness() -> Response:
        """200 once the kernels are warm, while there is room for a scan. Needs no token."""
        if monitor.ready:
            return JSONResponse({"status": "ok"})
        return JSONResponse({"status": "busy" if monitor.open else "unavailable"}, 503)

    @app.get("/status", summary="The running and recent scans", response_model=ServiceStatus, **guarded)
    async def status() -> Response:
        """Holds no patient details. A figure that is not finite is given as null."""
        return Response(to_json(monitor.status()), media_type="application/json")

    @app.get("/metrics", summary="Prometheus metrics", response_class=PlainTextResponse, **guarded)
    async def metrics() -> Response:
        """In Prometheus's text format."""
        return PlainTextResponse(monitor.metrics.exposition(), media_type="text/plain; version=0.0.4")

    @app.get("/", summary="The live page", response_class=HTMLResponse, **guarded)
    async def page() -> Response:
        """Shows the running scan's images and figures."""
        return HTMLResponse((STATIC / "index.html").read_bytes())

    @app.websocket("/ws")
    async def frames(websocket: WebSocket) -> None:
        await feed.serve(websocket)

    app.mount("/static", StaticFiles(directory=STATIC))
    return app
