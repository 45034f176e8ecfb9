"""Running a chain only as far as its frames, for the commands that make no images."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace

from psstream.gadgets.gather import Gather
from psstream.gadgets.grid import Grid
from psstream.gadgets.items import Gathered, Moved
from psstream.mrd import MrdError, Recording
from psstream.pipeline import Chain, ChainRun, Gadget, GadgetError, Link, NoiseReadout, Notice, Scan

Seen = Grid | NoiseReadout | Gathered | Moved


class _AsAcquired(Gather):
    completes = False


def gather_frames(
    recording: Recording,
    chain: Chain,
    scan: Scan,
    on_item: Callable[[Seen], object],
    on_notice: Callable[[Notice], object],
    without: Collection[str] = (),
) -> None:
    """Hand on what comes out of `gather`, on the chain's thread. `without` names gadgets to leave out."""
    names = [link.name for link in chain.links]
    if "gather" not in names:
        raise ValueError(f"the chain {chain.name} has no gadget gather, so it finds no frames")

    class Watch(Gadget):
        accepts = (Grid, NoiseReadout, Gathered, Moved)

        def process(self, item: Seen) -> tuple[()]:
            on_item(item)
            return ()

    def sink(item: object) -> None:
        if isinstance(item, Notice):
            on_notice(item)

    links = [link for link in chain.links[: names.index("gather") + 1] if link.name not in without]
    links = [replace(link, gadget=_AsAcquired) if link.gadget is Gather else link for link in links]
    running = ChainRun(replace(chain, links=(*links, Link("frames", Watch))), scan, sink)
    try:
        for message in recording.messages():
            running.put(message)
        running.finish()
    except MrdError:
        with suppress(GadgetError):
            running.finish()
        raise
    finally:
        running.abort()
