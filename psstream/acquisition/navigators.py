"""What a readout is for. Flags and counters are hints; how a readout recurs and what it holds decide."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise

import numpy as np

from psstream.acquisition.facts import Fact, Remark, Stated
from psstream.acquisition.readouts import Key, Labelled, is_flagged, is_reference, key_of, likeness, line_of
from psstream.mrd import AcquisitionHeader, Flag

NOT_IMAGE_DATA = {
    Flag.DUMMY: "dummy",
    Flag.SURFACE_COIL: "surface coil",
    Flag.PHASE_STABILISATION: "phase stabilisation",
    Flag.PHASE_STABILISATION_REFERENCE: "phase stabilisation",
    Flag.PHASE_CORRECTION: "phase correction",
    Flag.HP_FEEDBACK: "feedback",
    Flag.RT_FEEDBACK: "feedback",
}
ANY_NOT_IMAGE_DATA = sum(NOT_IMAGE_DATA)
HINTS = (Flag.PHASE_CORRECTION, Flag.RT_FEEDBACK, Flag.HP_FEEDBACK)
"""Flags that a navigator may have in place of its own. Pulseq's NAV label arrives as the first."""
FEWEST_GROUPS = 4

_COUNTERS = {1: "contrast", 2: "set"}
_ALIKE = 0.7
_MOST_COMPARED = 8
# So few imaging readouts between navigators are no segments of a single image.
_SHORT_FRAME = 4


def skipping_flag(flags: int) -> int:
    """Give the flag that keeps a readout out of the image at face value, or 0."""
    # The Siemens converter sets the feedback flag on every navigator.
    if flags & Flag.NAVIGATION:
        flags &= ~Flag.RT_FEEDBACK
    return next((flag for flag in NOT_IMAGE_DATA if flags & flag), 0)


def is_imaging(readout: Labelled) -> bool:
    """Say whether a readout is a line of the image at face value."""
    return not readout.header.flags & (ANY_NOT_IMAGE_DATA | Flag.NAVIGATION) and not is_reference(readout)


def as_navigator(header: AcquisitionHeader) -> AcquisitionHeader:
    """Give a header the navigator's flag. Its others stay, as a sign that it may yet be something else."""
    return header if header.flags & Flag.NAVIGATION else replace(header, flags=header.flags | Flag.NAVIGATION)


@dataclass(frozen=True)
class Roles:
    """The navigators that their labels do not show.

    Attributes
    ----------
    flag, lines
        Readouts with this flag and one of these lines are navigators.
    counter, source, targets
        Navigators whose key has `source` at the place `counter` serve the series with `targets` there.
    alone
        Every readout with `source` is a navigator, flagged or not.
    """

    flag: int = 0
    lines: frozenset[int] = frozenset()
    counter: int = 1
    source: int | None = None
    targets: tuple[int, ...] = ()
    alone: bool = False

    def is_navigator(self, readout: Labelled) -> bool:
        """Say whether a readout is a navigator, by its flag or in spite of it."""
        if flag := skipping_flag(readout.header.flags):
            return flag == self.flag and line_of(readout) in self.lines
        return is_flagged(readout) or (self.alone and key_of(readout)[self.counter] == self.source)

    def keys_served(self, key: Key) -> list[Key]:
        """Give the series that a navigator belongs to."""
        if key[self.counter] != self.source:
            return [key]
        return [
            (key[0], target, key[2]) if self.counter == 1 else (key[0], key[1], target)
            for target in self.targets
        ]


def count_groups(readouts: Sequence[Labelled], belongs: Callable[[Labelled], bool]) -> int:
    """Count the runs of readouts of one kind."""
    return sum(inside for inside, _ in groupby(readouts, belongs))


def find_roles(
    readouts: Sequence[Labelled], stated: Stated, is_cartesian: bool = True
) -> tuple[Roles, list[Fact]]:
    """Look for navigators under another flag, and in an echo or set other than the imaging readouts'."""
    roles, findings = Roles(), []
    is_stated = stated.sources.get("navigator") == "sequence"
    for flag in () if is_stated else HINTS:
        if lines := _navigating_lines(readouts, flag, is_cartesian):
            roles, number = Roles(flag, lines), flag.bit_length()
            text = f"the readouts with flag {number} recur as navigators do, and are taken for them"
            evidence = (
                f"flag {number} means {NOT_IMAGE_DATA[flag]}",
                "they recur steadily, with the same lines and like data",
            )
            findings.append(Fact("navigator flag", number, "data", evidence, Remark("info", text)))
            break
    for counter, name in _COUNTERS.items():
        if stated.navigator != "none" and (shared := _shared(readouts, roles, counter)):
            served = ", ".join(map(str, shared.targets))
            text = f"the navigators of {name} {shared.source} serve {name} {served}"
            why = (
                f"{name} {shared.source} only repeats its lines"
                if shared.alone
                else "no other has navigators"
            )
            findings.append(
                Fact(f"navigator {name}", int(shared.source or 0), "data", (why, text), Remark("info", text))
            )
            return shared, findings
    return roles, findings


def _navigating_lines(readouts: Sequence[Labelled], flag: int, is_cartesian: bool) -> frozenset[int]:
    def has_flag(readout: Labelled) -> bool:
        return skipping_flag(readout.header.flags) == flag

    n_groups = count_groups(readouts, has_flag)
    if n_groups < max(FEWEST_GROUPS, 2 * count_groups(readouts, Roles().is_navigator)):
        return frozenset()
    imaging = [readout for readout in readouts if is_imaging(readout)]
    visits = {(key_of(readout), line_of(readout), readout.header.idx.average) for readout in imaging}
    # The shots of a single image have true phase corrections.
    if is_cartesian and len(imaging) < 1.1 * len(visits) and len(imaging) > _SHORT_FRAME * n_groups:
        return frozenset()
    counts = Counter(line_of(readout) for readout in readouts if has_flag(readout))
    lines = frozenset(line for line, count in counts.items() if count >= 0.75 * n_groups)
    own = [readout for readout in readouts if has_flag(readout) and line_of(readout) in lines]
    goes_on = any(map(has_flag, readouts[len(readouts) // 2 :]))
    return lines if own and goes_on and _hold_signal(own, imaging) else frozenset()


def _hold_signal(candidates: Sequence[Labelled], imaging: Sequence[Labelled]) -> bool:
    """Say whether readouts are alike from one time to the next, as signal is and junk is not."""
    first = candidates[0]
    same = [one for one in candidates if (line_of(one), key_of(one)) == (line_of(first), key_of(first))]
    pairs = list(pairwise(same[: _MOST_COMPARED + 1]))
    if not pairs or np.median([likeness(*pair) for pair in pairs]) < _ALIKE:
        return False
    # Only a simulation repeats itself exactly; its navigator is still like the image's own line.
    if all(np.array_equal(one.data, other.data) for one, other in pairs):
        return any(likeness(first, one) > _ALIKE for one in imaging if line_of(one) == line_of(first))
    return True


def _shared(readouts: Sequence[Labelled], roles: Roles, counter: int) -> Roles | None:
    lines: dict[int, set[int]] = {}
    navigated: set[int] = set()
    for readout in readouts:
        if roles.is_navigator(readout):
            navigated.add(key_of(readout)[counter])
        elif is_imaging(readout):
            lines.setdefault(key_of(readout)[counter], set()).add(line_of(readout))
    most = max(map(len, lines.values()), default=0)
    narrow = {value for value, own in lines.items() if 8 * len(own) <= most}
    for source in sorted(navigated or narrow):
        alone = source not in lines or (source in narrow and not navigated)
        targets = lines.keys() - navigated - narrow
        shared = replace(
            roles,
            counter=counter,
            source=source,
            targets=tuple(sorted(targets | (set() if alone else {source}))),
            alone=alone,
        )
        own = [one for one in readouts if shared.is_navigator(one) and key_of(one)[counter] == source]
        # They must take turns with what they serve, and not merely come before it.
        among = [one for one in readouts if key_of(one)[counter] in targets or shared.is_navigator(one)]
        steady = count_groups(among, shared.is_navigator) >= FEWEST_GROUPS and len(own) >= 3 * len(
            set(map(line_of, own))
        )
        if targets and steady and (navigated or _hold_signal(own, ())):
            return shared
    return None
