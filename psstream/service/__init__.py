"""The MRD server with its HTTP and ZeroMQ sides, and a client for it."""

from psstream.service.client import Reply, ServerError, send_scan
from psstream.service.options import ServiceOptions
from psstream.service.server import Service

__all__ = ["Reply", "ServerError", "Service", "ServiceOptions", "send_scan"]
