"""The HTTP side of the service: health, status, metrics and the page."""

from psstream.service.web.server import WebServer

__all__ = ["WebServer"]
