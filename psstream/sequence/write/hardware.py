"""Reads a Siemens gradient system's .asc file: the model of nerve stimulation, and the forbidden bands.

pypulseq's reader fails on a byte-order mark, on any text that is not UTF-8 and on numbers such as 0x1.
"""

import codecs
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

from psstream.sequence.write.acoustics import Band

_MOST_BYTES, _MOST_FILES = 16 << 20, 32
_ASSIGNMENT = re.compile(r"^[ \t]*([\w.\[\]]+)[ \t]*=[ \t]*([^\s#/]*)", re.MULTILINE)
_INCLUDE = re.compile(r'^[ \t]*\$include[ \t]+(?:"([^"\n]+)"|([^\s"]+))', re.MULTILINE | re.IGNORECASE)
_COIL = "asGPAParameters[0].sGCParameters."
_MODEL = ("GradPatSup.Phys.PNS.", "")
_RESONANCES = (_COIL + "aflAcousticResonance", "aflGCAcousticResonance")


@dataclass(frozen=True)
class Hardware:
    """The SAFE model's parameters for each coil, under pypulseq's names, and the forbidden bands."""

    coils: tuple[SimpleNamespace, ...]
    bands: tuple[Band, ...]


def read_hardware(path: Path) -> Hardware:
    """Read a file such as MP_GPA_….asc, with those that it includes from its own folder."""
    try:
        values = dict(_ASSIGNMENT.findall("\n".join(_with_included(path, set()))))
        try:
            return Hardware(tuple(_coil(values, axis) for axis in "XYZ"), _bands(values))
        except KeyError as error:
            raise ValueError(f"it lacks {error.args[0]}") from None
    except (OSError, ValueError) as error:
        why = error.strerror if isinstance(error, OSError) else error
        raise ValueError(f"{path} cannot be used as a gradient hardware file (MP_GPA_….asc): {why}") from None


def _with_included(path: Path, seen: set[str]) -> Iterator[str]:
    """Yield a file's text after that of all that it includes. Any of them may hold a limit."""
    seen.add(path.name)
    if len(seen) > _MOST_FILES:
        raise ValueError(f"it includes over {_MOST_FILES} files")
    text = _text(path)
    for quoted, bare in _INCLUDE.findall(text):
        other = path.parent / re.split(r"[\\/]", quoted or bare)[-1]
        if not other.is_file():
            raise ValueError(f"{path.name} includes {other.name}, which is missing; put it beside it")
        if other.name not in seen:
            yield from _with_included(other, seen)
    yield text


def _text(path: Path) -> str:
    with path.open("rb") as file:
        raw = file.read(_MOST_BYTES + 1)
    if len(raw) > _MOST_BYTES:
        raise ValueError(f"it is over {_MOST_BYTES >> 20} MiB")
    # All that matters is ASCII, so dropping the marks and UTF-16's zeros reads every usual encoding.
    for mark in (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        raw = raw.removeprefix(mark)
    return b"\n".join(raw.replace(b"\0", b"").splitlines()).decode("latin-1")


def _number(values: dict[str, str], name: str, prefixes: tuple[str, ...], may_be_zero: bool = False) -> float:
    word = next((values[prefix + name] for prefix in prefixes if prefix + name in values), None)
    if word is None:
        raise KeyError(prefixes[-1] + name)
    try:
        number = float(word)
    except ValueError:
        number = math.nan
    if not (0 < number < math.inf or (may_be_zero and number == 0)):
        raise ValueError(f"its {prefixes[-1]}{name} is {word[:20]!r}, which is no positive number")
    return number


def _coil(values: dict[str, str], axis: str) -> SimpleNamespace:
    times = {f"tau{n + 1}": _number(values, f"flGSWDTau{axis}[{n}]", _MODEL) for n in range(3)}
    shares = {f"a{n + 1}": _number(values, f"flGSWDA{axis}[{n}]", _MODEL, True) for n in range(3)}
    if abs(sum(shares.values()) - 1) > 0.001:
        raise ValueError(f"its three flGSWDA{axis} do not add up to 1")
    return SimpleNamespace(
        **times,
        **shares,
        stim_limit=_number(values, f"flGSWDStimulationLimit{axis}", _MODEL),
        stim_thresh=_number(values, f"flGSWDStimulationThreshold{axis}", _MODEL),
        g_scale=_number(values, f"flGScaleFactor{axis}", (_COIL,)),
    )


def _bands(values: dict[str, str]) -> tuple[Band, ...]:
    bands = []
    for key in values:
        prefix, _, index = key.partition("Frequency")
        # Unused places hold 0.
        if prefix in _RESONANCES and (centre := _number(values, "Frequency" + index, (prefix,), True)):
            width = _number(values, "Bandwidth" + index, (prefix,))
            bands.append(Band(centre - width / 2, centre + width / 2))
    return tuple(bands)
