"""How a scan is to be read, as its first readouts have settled it."""

from dataclasses import dataclass

from psstream.acquisition.centre import Echo, Rows
from psstream.acquisition.facts import Fact, Stated
from psstream.acquisition.geometry import Geometry
from psstream.acquisition.navigators import Roles
from psstream.acquisition.readouts import Key, Labelled
from psstream.acquisition.timing import Timing
from psstream.acquisition.trajectories import Course


@dataclass(frozen=True)
class Reading:
    """What holds for any kind of scan.

    Attributes
    ----------
    space, n_channels, n_samples, partition
        The encoding space, shape and partition of the usual imaging readout.
    lengths
        The sample counts that imaging readouts have, for each series that was seen.
    """

    geometry: Geometry
    findings: tuple[Fact, ...]
    roles: Roles
    timing: Timing
    space: int
    n_channels: int
    n_samples: int
    partition: int
    lengths: dict[Key, set[int]]
    stated: Stated


@dataclass(frozen=True)
class LineReading(Reading):
    """A Cartesian scan.

    Attributes
    ----------
    anchor
        The strongest imaging readout and its distance in lines from the centre, if one stands out.
    """

    rows: Rows
    echo: Echo
    anchor: tuple[Labelled, int] | None


@dataclass(frozen=True)
class PathReading(Reading):
    """A scan of spokes, spiral arms or other paths.

    Attributes
    ----------
    discarded
        The samples that the usual readout has lost at its start and its end.
    """

    course: Course
    discarded: tuple[int, int]

    @property
    def usual_lengths(self) -> dict[Key, int]:
        """The one sample count of each series that has not the usual one."""
        return {key: max(own) for key, own in self.lengths.items() if own and self.n_samples not in own}
