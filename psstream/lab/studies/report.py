"""A study's output: a CSV, figures, and one HTML page that needs no other file."""

import base64
import csv
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from html import escape, unescape
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from psstream.mrd.atomic import Outputs

Row = dict[str, Any]

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2530 }
body { max-width: 1150px; margin: 2em auto; padding: 0 1em }
p, figcaption { max-width: 50em }
table { border-collapse: collapse; margin: 1.5em 0; font-variant-numeric: tabular-nums }
th, td { padding: .25em .6em; text-align: right; border-bottom: 1px solid #dde2e8 }
td { white-space: nowrap }
th { border-bottom-color: #1c2530 }
figure { margin: 2em 0 }
figcaption, dl { color: #556070 }
img { max-width: 100% }
dl { columns: 17em }
dt, dd { display: inline; margin: 0 }
dd { color: #1c2530 }
.conclusion { font-weight: 600 }
.failed { color: #a31515 }
"""


@dataclass(frozen=True)
class Plate:
    """A figure, the name of its file, and its caption."""

    name: str
    figure: Figure
    caption: str


@dataclass(frozen=True)
class Findings:
    """What a study has to show."""

    title: str
    explanation: str
    records: list[Row]
    """The rows of the CSV; arrays in them are left out."""
    table: list[dict[str, str]]
    plates: list[Plate]
    conclusions: list[str] = field(default_factory=list)


def grouped(rows: Iterable[Row], *names: str) -> dict[tuple[Any, ...], list[Row]]:
    """Rows by the values of some columns, in order of first appearance."""
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[name] for name in names), []).append(row)
    return groups


def mean(rows: Sequence[Row], name: str) -> float:
    """The mean of a column."""
    return float(np.mean([row[name] for row in rows]))


def deviation(rows: Sequence[Row], name: str) -> float:
    """The sample standard deviation of a column; 0 for a single row."""
    return float(np.std([row[name] for row in rows], ddof=1)) if len(rows) > 1 else 0.0


def spread(rows: Sequence[Row], name: str, digits: int) -> str:
    """A column as mean ± deviation."""
    text = f"{mean(rows, name):.{digits}f}"
    return f"{text} ± {deviation(rows, name):.{digits}f}" if len(rows) > 1 else text


def text_table(table: list[dict[str, str]]) -> str:
    """A table for a terminal."""
    lines = [list(table[0]), *(list(row.values()) for row in table)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)


def write_report(folder: Path, findings: Findings, options: Row, failures: list[str]) -> Path:
    """Write results.csv, figures/ and report.html, and give the last one's path."""
    report, figures = folder / "report.html", folder / "figures"
    figures.mkdir(exist_ok=True)
    # Only the earlier page knows which pictures are ours, and which the user put beside them.
    earlier = (
        re.findall(r'<img alt="([^"]*)"', report.read_text("utf-8", "replace")) if report.is_file() else []
    )
    paths = [_figure_path(figures, plate.name) for plate in findings.plates]
    with Outputs(overwrite=True) as outputs:
        _write_csv(outputs.file(folder / "results.csv"), findings.records)
        drawn = [
            _figure(outputs.file(path), plate) for path, plate in zip(paths, findings.plates, strict=True)
        ]
        outputs.file(report).write_text(_page(findings, drawn, options, failures), "utf-8")
        for path in {_figure_path(figures, unescape(name)) for name in earlier} - set(paths):
            outputs.remove(path)
    return report


def _page(findings: Findings, figures: list[str], options: Row, failures: list[str]) -> str:
    parts = [_tag("h1", findings.title), _tag("p", findings.explanation)]
    if failures:
        parts.append(_tag("p", "These cases failed, and are missing from everything below:", "failed"))
        parts.append("<ul>" + "".join(_tag("li", failure, "failed") for failure in failures) + "</ul>")
    parts += [_tag("p", conclusion, "conclusion") for conclusion in findings.conclusions]
    parts.append("<table><tr>" + "".join(_tag("th", name) for name in findings.table[0]) + "</tr>")
    parts += ["<tr>" + "".join(_tag("td", cell) for cell in row.values()) + "</tr>" for row in findings.table]
    parts.append("</table>")
    parts += figures
    parts += [
        _tag("h2", "Options"),
        _tag(
            "p",
            "The scans are simulated from the cines: timing, sampling and added noise are not a scanner's.",
        ),
        "<dl>",
        *(
            f"<div>{_tag('dt', name)} {_tag('dd', value)}</div>"
            for name, value in options.items()
            if value is not None
        ),
        "</dl>",
    ]
    head = f'<meta charset="utf-8">{_tag("title", findings.title)}<style>{_STYLE}</style>'
    return "\n".join(['<!DOCTYPE html><html lang="en">', head, *parts, "</html>\n"])


def _tag(name: str, content: object, style: str = "") -> str:
    opening = f'{name} class="{style}"' if style else name
    return f"<{opening}>{escape(str(content))}</{name}>"


def _figure_path(folder: Path, name: str) -> Path:
    return folder / (re.sub(r"[^\w.-]", "_", name) + ".png")


def _figure(path: Path, plate: Plate) -> str:
    plate.figure.savefig(path, dpi=110)
    source = "data:image/png;base64," + base64.b64encode(path.read_bytes()).decode()
    return (
        f'<figure><img alt="{escape(plate.name)}" src="{source}">{_tag("figcaption", plate.caption)}</figure>'
    )


def _write_csv(path: Path, records: list[Row]) -> None:
    columns = dict.fromkeys(name for row in records for name, value in row.items() if np.ndim(value) == 0)
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(columns), extrasaction="ignore")
        writer.writeheader()
        writer.writerows(records)
