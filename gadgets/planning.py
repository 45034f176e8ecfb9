"""From a scan's settings to the plan of a stream, and from a solve back to the status."""

from collections.abc import Iterator

import numpy as np

from psstream.gadgets.items import Series
from psstream.pipeline import Notice, Scan, Settings
from psstream.recon import get_method
from psstream.recon.encoding.extended_field import ExtendedField
from psstream.recon.encoding.interface import Convergence
from psstream.recon.encoding.point_spread import frames_kept
from psstream.recon.frames import Frame
from psstream.recon.machine import require_memory
from psstream.recon.subspace.plan import Plan
from psstream.recon.subspace.sources import source_for

# A hop of few iterations is not meant to converge; the next ones go on with it.
_POOR_RESIDUAL, _MANY_ITERATIONS = 0.02, 20
_MOST_HISTORY_BYTES = 128 << 20


def plan_for(chosen: Settings, series: Series, frame: Frame) -> Plan:
    """Plan the stream of a series, given any of its frames."""
    method, layout = get_method(chosen["method"]), series.layout
    assert method.rules is not None
    if chosen["history"] is None:
        history = min(series.frames_in(method.rules.history_seconds), _MOST_HISTORY_BYTES // frame.nbytes)
        if isinstance(layout, ExtendedField):
            history = min(history, frames_kept(layout) - 2 * series.hop)
    else:
        history = series.frames_in(chosen["history"])
    history = max(history, series.n_warm_up)
    require_memory(history * frame.nbytes, "the history", "lower the setting history")
    return Plan(
        method,
        layout,
        series.levels,
        source_for(frame, real=method.smoothed or isinstance(layout, ExtendedField)),
        series.frame_seconds,
        series.hop,
        series.n_warm_up,
        history,
        chosen["rank"],
        chosen["lambda"],
        shortening=chosen["history"] is None and method.rules.adaptive,
    )


def used_by(scan: Scan, series: Series, taken: dict[str, float]) -> dict[str, object]:
    """Give the values that the settings which were left at `auto` took."""
    taken = taken | {"coils": series.n_coils}
    return {name: value for name, value in taken.items() if scan.settings[name] is None}


def report_solve(
    scan: Scan, convergence: Convergence | None, seconds: float, singular_values: np.ndarray | None
) -> Iterator[Notice]:
    """Put a solve's figures in the status, and warn if it gave up."""
    if scan.settings["lambda"] and scan.settings["method"] in ("lsqr", "zf"):
        yield Notice(
            "warning",
            f"lambda has no effect, as method '{scan.settings['method']}' has no penalty; leave it at auto",
        )
    scan.report.count("solves")
    scan.report.update(solve_ms=1000 * seconds)
    if singular_values is not None:
        scan.report.update(singular_values=(singular_values / singular_values[0]).tolist())
    if convergence:
        scan.report.update(iterations=convergence.iterations, residual=convergence.residual)
        if convergence.residual > _POOR_RESIDUAL and convergence.iterations >= _MANY_ITERATIONS:
            yield Notice("warning", "a solve stopped far from convergence; lower rank, or raise lambda")
