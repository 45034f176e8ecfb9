"""The forms that real scanners' streams take, as transforms of a clean simulated scan.

A form keeps the clean scan's samples and noise wherever it can, so the two reconstructions can be compared.
"""

from dataclasses import replace
from typing import get_args

from psstream.lab.forms import channels, clutter, ecg, framing, geometry, misleading, paths
from psstream.lab.forms.scan import FormedScan, Outcome
from psstream.lab.simulator import Simulation
from psstream.mrd import header_xml

__all__ = ["FORMS", "FormedScan", "with_forms"]

_GROUPS = (
    framing.SAMPLING_FORMS,
    geometry.SAMPLING_FORMS,
    ecg.STAMP_FORMS,
    misleading.NAVIGATOR_FORMS,
    framing.FORMS,
    misleading.PLANE_FORMS,
    geometry.FORMS,
    misleading.FORMS,
    clutter.FORMS,
    misleading.CLOCK_FORMS,
    channels.FORMS,
)
FORMS = {form.name: form for group in _GROUPS for form in group}
"""Every form by name, in the order of application: each relies on what those after it would disturb."""

_FOR_LINES_ALONE = {
    *(form.name for form in geometry.FORMS if form.name not in ("interpolation", "oblique", "unset-centre")),
    *("calibration-navigators", "no-common-line", "moved-slice", "no-line-labels", "wrong-centre-line"),
    *("huge-matrix", "off-grid", "surface-flag"),
}
_GRID = _GROUPS.index(geometry.FORMS)
PATH_FORMS = {
    form.name: form
    for group in (paths.SAMPLING_FORMS, *_GROUPS[2:_GRID], paths.FORMS, *_GROUPS[_GRID:])
    for form in group
    if form.name not in _FOR_LINES_ALONE or form in paths.FORMS
}
"""The same for radial and spiral scans."""


def with_forms(clean: Simulation, *forms: str) -> FormedScan:
    """Apply forms, each given as ``name`` or ``name=value``. The order that they are given in is free."""
    chosen, known = {}, PATH_FORMS if clean.paths else FORMS
    for text in forms:
        name, equals, value = text.partition("=")
        if name not in known:
            kind = f" for a {clean.plan.trajectory} scan" * (name in FORMS | PATH_FORMS)
            raise ValueError(f"there is no form {name!r}{kind}; there are: {', '.join(known)}")
        chosen[name] = known[name].parse(value if equals else None)
    scan = FormedScan(clean, clean.header, clean.messages, clean.n_frames)
    for name, form in known.items():
        if name in chosen:
            formed = form.function(scan, *chosen[name])
            worst = max(scan.outcome, formed.outcome, form.outcome, key=get_args(Outcome).index)
            scan = replace(formed, outcome=worst)
    return replace(_with_xml(scan), earlier=scan.earlier and _with_xml(scan.earlier))


def _with_xml(scan: FormedScan) -> FormedScan:
    return replace(scan, header=replace(scan.header, xml=header_xml(scan.header)))
