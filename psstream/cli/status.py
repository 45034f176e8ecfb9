"""Show a running server's state, and its current and recent scans."""

import argparse
import http.client
import json
import time
import urllib.error
import urllib.request
from collections.abc import Iterator, Mapping
from typing import Any

from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from psstream.cli.common import from_environment
from psstream.service.lag import LATE_SECONDS
from psstream.service.logs import printable

_TIMEOUT_SECONDS = 5
_LONGEST_REPLY = 16 << 20


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    parser.add_argument("--host", default="127.0.0.1", help="the server's address (default: %(default)s)")
    parser.add_argument("--http-port", type=int, default=8080, help="its HTTP port (default: %(default)s)")
    parser.add_argument("--token", help="its token; PSSTREAM_TOKEN keeps it out of the process list")
    from_environment(parser)
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="print all of /status as JSON")
    form.add_argument("--watch", action="store_true", help="refresh every second until Ctrl-C")


def run(arguments: argparse.Namespace) -> int:
    """Ask the server, and print its answer."""
    # A server's own PSSTREAM_HOST is often the wildcard, which cannot be connected to everywhere.
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(arguments.host, arguments.host)
    address = f"http://{f'[{host}]' if ':' in host else host}:{arguments.http_port}"
    status = _fetch(address, arguments.token)
    if arguments.json:
        print(json.dumps(status, indent=2))
    elif arguments.watch:
        _watch(address, arguments.token)
    else:
        Console().print(_describe(address, status))
    return 0


def _watch(address: str, token: str | None) -> None:
    with Live(auto_refresh=False) as screen:
        try:
            while True:
                try:
                    screen.update(_describe(address, _fetch(address, token)), refresh=True)
                except OSError as error:
                    screen.update(Text(str(error), "red"), refresh=True)
                time.sleep(1)
        except KeyboardInterrupt:
            return


def _fetch(address: str, token: str | None) -> dict[str, Any]:
    request = urllib.request.Request(f"{address}/status")
    if token:
        request.add_unredirected_header("Authorization", f"Bearer {token.strip()}")
    # A site's web proxy cannot reach the scanner's network, and must not be given the token.
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(request, timeout=_TIMEOUT_SECONDS) as reply:
            status = json.loads(reply.read(_LONGEST_REPLY))
    except urllib.error.HTTPError as error:
        causes = {
            400: "it does not go by this name; use its address, or start it with --allowed-host",
            401: "the token is missing or wrong; give --token or set PSSTREAM_TOKEN",
        }
        raise OSError(f"{address} refused: {causes.get(error.code, error)}") from None
    except OSError as error:
        reason = getattr(error, "reason", error)
        raise OSError(f"No answer from {address} ({reason}). Is psstream serve running there?") from None
    except (ValueError, http.client.HTTPException):
        status = None
    if not isinstance(status, dict) or not {"current", "recent", "open"} <= status.keys():
        raise OSError(f"{address} is not psstream's HTTP port; see --http-port")
    return status


def _describe(address: str, status: dict[str, Any]) -> Group:
    state = "ready" if status["ready"] else "busy" if status["open"] else "warming up or shutting down"
    minutes = int(status["uptime_s"] // 60)
    heading = Text.assemble(
        f"psstream {status['version']} at {address}: ",
        (state, "green" if status["ready"] else "yellow"),
        f"\nUp {minutes // 60} h {minutes % 60} min. "
        f"Scans: {len(status['current'])} of {status['max_scans']} running, "
        f"{status['scans_ended']} ended, {status['scans_refused']} refused.",
    )
    scans = status["current"] + status["recent"]
    if not scans:
        return Group(heading)
    table = Table("scan", "started", "state", box=None, pad_edge=False, collapse_padding=True)
    for name in ("frames", "lag s", "backlog", "solve ms", "latency ms", "misfit"):
        table.add_column(name, justify="right")
    remarks = []
    for scan in scans:
        style = {None: "green", "completed": ""}.get(scan["outcome"], "red")
        state = scan["outcome"] or scan["state"].replace("warming_up", f"warm-up {scan['warmup']:.0%}")
        table.add_row(
            Text(scan["scan_id"]),
            time.strftime("%H:%M:%S", time.localtime(scan["started"])),
            Text(state, style),
            str(scan["frames"]),
            _lag(scan),
            str(scan["backlog"]),
            "-" if scan["solve_ms"] is None else f"{scan['solve_ms']:.0f}",
            "\n".join(f"{kind} {delay['p50']:.1f}" for kind, delay in scan["latency_ms"].items()) or "-",
            # An older server does not report it.
            "-" if scan.get("misfit") is None else f"{scan['misfit']:.2f}",
        )
        said = [(scan["message"], style), *((warning, "yellow") for warning in scan["warnings"])]
        said += _findings(scan)
        remarks += [Text(printable(f"{scan['scan_id']}: {text}"), tone) for text, tone in said if text]
    if description := scans[0].get("description"):
        remarks += [Text(printable(f"How {scans[0]['scan_id']} is read:")), *_outline(description)]
    return Group(heading, "", table, *([""] if remarks else []), *remarks)


def _lag(scan: dict[str, Any]) -> Text:
    """Give a running scan's lag, and an ended one's worst. An older server reports neither."""
    seconds = scan.get("worst_lag_s" if scan["outcome"] else "lag_s")
    if seconds is None:
        return Text("-")
    return Text(f"{seconds:.1f}", "yellow" if min(seconds, scan["worst_lag_s"]) > LATE_SECONDS else "")


def given_up_text(counts: Mapping[str, int]) -> str:
    """Say what the solver left out, and how often."""
    return ", ".join(f"{name} in {count} hop{'s' * (count != 1)}" for name, count in counts.items())


def _findings(scan: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if scan.get("heart_rate"):
        steady = ", not steady" * (scan["steady_beat"] is False)
        breaths = f"; {scan['breathing_rate']:.0f} breaths" if scan["breathing_rate"] else ""
        yield f"{scan['heart_rate']:.0f} beats a minute by the {scan['beat_source']}{steady}{breaths}", ""
    if scan.get("untrusted_frames"):
        yield f"{scan['untrusted_frames']} frames cannot be trusted", "yellow"
    if scan.get("given_up"):
        yield f"gave up {given_up_text(scan['given_up'])}", ""
    if scan["outcome"] is None and scan.get("rank") and scan.get("history_s"):
        yield f"rank {scan['rank']}, from {scan['history_s']:.1f} s of data", ""


def _outline(description: Mapping[str, Any]) -> Iterator[Text]:
    """Give a line for each finding; `--json` has the evidence."""
    for topic, finding in description.items():
        parts = finding if isinstance(finding, dict) and "value" in finding else {"value": finding}
        yield Text(printable(f"  {topic}: {parts['value']}"))
        if parts.get("doubt"):
            yield Text(printable(f"    {parts['doubt']}"), "yellow")
