"""Log lines for people or for machines. Pass `extra={"scan": scan_id}` to tie a line to its scan."""

import json
import logging
from datetime import UTC, datetime

LEVELS = ("debug", "info", "warning", "error")

# Messages quote what clients send, which must not forge a line or steer a terminal.
_ESCAPES = {code: f"\\x{code:02x}" for code in (*range(0x20), *range(0x7F, 0xA0))}


def printable(text: str) -> str:
    """Spell out control characters."""
    return text.translate(_ESCAPES)


class _TextFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:  # noqa: N802
        scan = f"[{record.scan}] " if hasattr(record, "scan") else ""
        return f"{self.formatTime(record)} {record.levelname:<7} {scan}{printable(record.message)}"


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "scan": getattr(record, "scan", None),
            "message": record.getMessage(),
        }
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry, default=str)


_handler: logging.Handler | None = None


def configure(level: str = "info", json: bool = False) -> None:
    """Write logs to standard error, as text or as one JSON object a line.

    The level is psstream's. Libraries stay at warnings or above: their debug lines quote requests, token
    and all.
    """
    global _handler
    if level.lower() not in LEVELS:
        raise ValueError(f"Unknown log level {level!r}; use one of {', '.join(LEVELS)}")
    root = logging.getLogger()
    if _handler:
        root.removeHandler(_handler)
    _handler = logging.StreamHandler()
    _handler.setFormatter(_JsonFormatter() if json else _TextFormatter())
    root.addHandler(_handler)
    root.setLevel(logging.ERROR if level.lower() == "error" else logging.WARNING)
    logging.getLogger("psstream").setLevel(level.upper())
    logging.captureWarnings(True)
