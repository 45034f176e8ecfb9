"""The readouts that stay out of the image: finding spikes, keeping count, and speaking up."""

from collections import Counter
from collections.abc import Iterator

from psstream.acquisition.facts import Omitted, Remark
from psstream.acquisition.navigators import NOT_IMAGE_DATA
from psstream.acquisition.readouts import Key, Labelled, line_of
from psstream.mrd import Flag

_FAULTS = {
    "non-finite": "a sample is not finite; check the program that converted the data",
    "zeros": "all its samples are zero; check the receiver, and whether the sender fills in lost readouts",
    "spike": (
        "a sample is over a hundred times the largest so far; look for sparks from loose metal or cables"
    ),
    "partition": "its partition is not the other readouts'; send one partition a scan",
    "off-grid": "the line is off the encoded grid; if the header's centre is wrong, set centreline",
    "channels": "the number of channels differs from the other readouts'; keep the same coils throughout",
    "channel mask": "its channel_mask differs from its series' first; keep the same coils throughout",
    "samples": (
        "the number of samples differs from the other readouts'; flag readouts that are not image data"
    ),
    "encoding": (
        "the encoding space is unknown, or has another field of view than the other readouts'; "
        "correct encoding_space_ref"
    ),
    "reference": (
        "it is a calibration line whose encoding space has another field of view or trajectory than the "
        "image's, which psstream cannot use; acquire the reference scan with the image's"
    ),
    "trajectory": (
        "its trajectory is missing, not finite or far off the grid, unlike the other readouts'; "
        "send one with every readout"
    ),
    "centre": "the readout is shorter than the encoded matrix and has no centre sample; set centresample",
    "length": "the readout is longer than the encoded matrix; if the header leaves it out, set oversampling",
}
# So many faults, with next to nothing usable, are no strays: better to say so now than at the scan's end.
_MOST_FAULTS_AT_START = 512
_FEWEST_USABLE = 8
# Skipped readouts look like lost image data if they are this many, in this many lines, and this share of all.
_MANY, _MANY_LINES, _LARGE_SHARE = 16, 8, 0.1
# Dummy readouts run through the lines by design, ahead of each slice.
_LARGE_SHARE_OF_DUMMIES = 0.45
_REVIEW_EVERY = 256
_MOST_SERIES = 4096


class Losses:
    """Counts readouts.

    Attributes
    ----------
    n_usable, n_navigators
        Sound readouts of the image or its calibration, and sound navigators.
    faults
        Dropped readouts, by reason.
    """

    def __init__(self) -> None:
        self.n_usable = self.n_navigators = 0
        self.faults: Counter[str] = Counter()
        self._skipped: Counter[int] = Counter()
        self._skipped_lines: dict[int, set[int]] = {}
        self._prescan: Counter[int] = Counter()
        self._first_shapes: dict[int, tuple[int, ...]] = {}
        self._told: set[int] = set()
        self._since_kept: Counter[Key] = Counter()

    @property
    def has_skipped_many(self) -> bool:
        return self._skipped.total() >= _MANY

    def skip(
        self, readout: Labelled, flag: int, usual_shape: tuple[int, int] | None
    ) -> Iterator[Omitted | Remark]:
        """Count a readout that a flag keeps out. `usual_shape` is the imaging readouts', once it is known."""
        yield Omitted("skipped", NOT_IMAGE_DATA[flag])
        self._skipped[flag] += 1
        self._first_shapes.setdefault(flag, readout.data.shape)
        lines = self._skipped_lines.setdefault(flag, set())
        if len(lines) < _MANY_LINES:
            lines.add(line_of(readout))
        if self.n_usable < _REVIEW_EVERY:
            self._prescan[flag] += 1
        elif (self._skipped[flag] - self._prescan[flag]) % _REVIEW_EVERY == 0:
            yield from self.review(usual_shape)

    def expect(self, key: Key) -> None:
        """Count an imaging readout of a series as lost, until that series has a sound one."""
        if key in self._since_kept or len(self._since_kept) < _MOST_SERIES:
            self._since_kept[key] += 1

    def keep(self, key: Key, is_navigator: bool) -> None:
        """Count a sound readout."""
        self.n_navigators += is_navigator
        self.n_usable += not is_navigator
        if not is_navigator:
            del self._since_kept[key]

    def drop(self, reason: str) -> Iterator[Omitted | Remark]:
        """Count a faulty readout."""
        yield Omitted("dropped", reason)
        self.faults[reason] += 1
        if self.faults[reason] == 1:
            yield Remark("warning", f"a readout was dropped: {_FAULTS[reason]}")

    def check_progress(self) -> None:
        """Raise if nearly every readout is wrongly labelled. Blank ones may be those of one slice alone."""
        if self.n_usable < _FEWEST_USABLE:
            n_blank = self.faults["zeros"] + self.faults["non-finite"]
            if self.faults.total() - n_blank >= _MOST_FAULTS_AT_START:
                raise self.nothing_usable()

    def summary(self) -> Iterator[Remark]:
        """Tell of all that was dropped, at the scan's end."""
        if self.faults:
            counts = ", ".join(f"{count} {reason}" for reason, count in self.faults.items())
            yield Remark(
                "warning", f"readouts dropped in all: {counts}; each kind's first warning has its remedy"
            )
        for (slice_, contrast, set_), count in self._since_kept.items():
            if count >= _MANY:
                name = f"slice {slice_}" + f", contrast {contrast}, set {set_}" * bool(contrast or set_)
                yield Remark(
                    "warning",
                    f"the last {count} imaging readouts of {name} were all dropped, so its images end early; "
                    "check the receiver and the sender",
                )

    def review(self, usual_shape: tuple[int, int] | None) -> Iterator[Remark]:
        """Warn of a flag that keeps out much of what looks like image data."""
        for flag, count in self._skipped.items():
            share = _LARGE_SHARE_OF_DUMMIES if flag == Flag.DUMMY else _LARGE_SHARE
            is_large = count >= max(_MANY, share * (count + self.n_usable))
            alike = len(self._skipped_lines[flag]) >= _MANY_LINES and self._first_shapes[flag] == usual_shape
            if is_large and alike and flag not in self._told:
                self._told.add(flag)
                yield Remark(
                    "warning",
                    f"{count} readouts that look like image data were skipped for {_named(flag)}, against "
                    f"{self.n_usable} that were used; if they are image data, the sequence must not set it",
                )

    def nothing_usable(self) -> ValueError:
        """Say why no readout was of use."""
        causes = [f"in {count}, {_FAULTS[reason]}" for reason, count in self.faults.most_common()]
        causes += [f"{count} are skipped for {_named(flag)}" for flag, count in self._skipped.most_common()]
        if self.n_navigators:
            causes.append(f"{self.n_navigators} are navigators")
        return ValueError(
            "the scan has no usable readouts: " + ("; ".join(causes) or "none holds image data")
        )


def _named(flag: int) -> str:
    return f"flag {flag.bit_length()} ({NOT_IMAGE_DATA[flag]})"


_FACTOR = 100
_FEWEST_READOUTS = 16


class SpikeGuard:
    """No line is far stronger than the centre of k-space, so once that has been seen, a spike stands out."""

    def __init__(self, n_rows: int) -> None:
        self._centre = n_rows // 2
        self._n_readouts = 0
        self._peak = 0.0
        self._centred: set[Key] = set()
        self._suspects: set[int] = set()

    def is_spike(self, key: Key, row: int, peak: float) -> bool:
        """Judge a readout by the largest part of any sample. A row so strong twice is believed."""
        judging = key in self._centred and self._n_readouts >= _FEWEST_READOUTS and self._peak > 0
        if judging and peak > _FACTOR * self._peak and row not in self._suspects:
            self._suspects.add(row)
            return True
        if row == self._centre:
            self._centred.add(key)
        if peak <= _FACTOR * self._peak:
            self._suspects.discard(row)
        self._n_readouts += 1
        self._peak = max(self._peak, peak)
        return False
