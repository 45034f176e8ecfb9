"""Exit with 0 if the service answers. Not /readyz: a container that is busy with scans is healthy."""

import os
import sys
from http.client import HTTPConnection

# Unlike urllib, http.client ignores the proxy variables that Docker may put in a container.
connection = HTTPConnection("127.0.0.1", int(os.environ.get("PSSTREAM_HTTP_PORT") or 8080), timeout=8)
try:
    connection.request("GET", "/healthz")
    sys.exit(connection.getresponse().status != 200)
except OSError as error:
    sys.exit(f"no answer: {error}")
