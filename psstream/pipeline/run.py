"""Running one scan through a chain."""

import logging
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import groupby

from psstream.mrd import Acquisition
from psstream.pipeline.chain import Chain
from psstream.pipeline.channel import Channel
from psstream.pipeline.errors import GadgetError, ScanAbortedError
from psstream.pipeline.gadget import Gadget, Scan
from psstream.pipeline.items import NoiseReadout, Notice, Output, Readout, Received
from psstream.pipeline.urgency import Urgency

QUEUE_BYTES = 16 << 20
# Enough to spread a call's cost, and few enough that the first of them is held up by a millisecond or two.
_MOST_IN_A_BATCH = 32

_log = logging.getLogger(__name__)
_END = object()


@dataclass
class _Place:
    """A gadget at work, and the queue of the thread that runs it."""

    name: str
    gadget: Gadget
    channel: Channel

    @cached_property
    def takes_batches(self) -> bool:
        return type(self.gadget).process_batch is not Gadget.process_batch


class ChainRun:
    """One scan on its way through a chain.

    An item goes straight to the next gadget that accepts its type: by a call within a thread, or
    through a bounded queue into another. So live frames never wait in the solver's queue.

    When a gadget raises, those after it still finish, so that frames which got past it are not lost.

    Parameters
    ----------
    sink
        Takes each `Output` and `Notice`, one at a time. If it raises, the run is aborted.
    queue_bytes
        The bound of each queue.
    """

    def __init__(
        self,
        chain: Chain,
        scan: Scan,
        sink: Callable[[Output | Notice], object],
        queue_bytes: int = QUEUE_BYTES,
    ) -> None:
        self._scan = scan
        self._sink = sink
        self._sink_lock = threading.Lock()
        self._error: BaseException | None = None
        self._first_alive = 0
        self._urgency = Urgency()
        self._routes: dict[tuple[type, int], int | None] = {}
        self._places: list[_Place] = []
        self._channels: list[Channel] = []
        for link in chain.links:
            if link.thread or not self._channels:
                self._channels.append(Channel(queue_bytes))
            try:
                self._places.append(_Place(link.name, link.gadget(scan), self._channels[-1]))
            except Exception as error:
                self._close(range(len(self._places)))
                raise self._blame(link.name, error) from error
        scan.report.measure_backlog = lambda: sum(map(len, self._channels))
        self._threads = [
            threading.Thread(target=self._work, args=(number,), name=f"chain-{number}", daemon=True)
            for number in range(len(self._channels))
        ]
        for thread in self._threads:
            thread.start()

    @property
    def error(self) -> BaseException | None:
        """What made the run fail, as soon as it has."""
        return self._error

    def put(self, message: object, arrived: float | None = None) -> None:
        """Feed an acquisition or waveform, waiting while the backlog is at its bound.

        Once the run has failed, this waits for the remaining frames and raises the error.
        """
        if self._error or self._scan.aborted.is_set():
            self._conclude()
        pressing, arrived = True, time.monotonic() if arrived is None else arrived
        if isinstance(message, Acquisition):
            self._scan.report.count("readouts")
            pressing = self._urgency.is_pressing(message.header)
            message = Received(message, arrived)
        if (position := self._route(type(message), -1)) is None:
            self._deliver(message)
        else:
            self._places[position].channel.put(message, pressing, arrived)

    def finish(self) -> None:
        """End the input, wait until every image has reached the sink, and raise if the run failed."""
        self._scan.report.advance("finishing")
        self._channels[0].put(_END)
        self._conclude()

    def abort(self) -> None:
        """Stop at once, without waiting: the threads end after the step that they are in."""
        self._scan.aborted.set()
        for channel in self._channels:
            channel.discard()

    def _conclude(self) -> None:
        for thread in self._threads:
            thread.join()
        if self._error:
            raise self._error
        if self._scan.aborted.is_set():
            raise ScanAbortedError("the scan was abandoned")

    def _work(self, number: int) -> None:
        channel = self._channels[number]
        mine = [position for position, place in enumerate(self._places) if place.channel is channel]
        waiting = [
            position for position in mine if type(self._places[position].gadget).idle is not Gadget.idle
        ]
        try:
            while self._first_alive <= mine[0] and (item := channel.get()) is not _END:
                items, position = [item], self._route(type(item), mine[0] - 1)
                if position is not None and self._places[position].takes_batches:
                    items += channel.get_alike(type(item), _MOST_IN_A_BATCH - 1)
                self._send(items, mine[0] - 1, channel)
                del item, items
                if not channel:
                    for position in waiting:
                        self._call(position, self._places[position].gadget.idle)
            channel.discard()
            for position in mine:
                self._call(position, self._places[position].gadget.finish)
            if channel is self._channels[-1] and not (self._error or self._scan.aborted.is_set()):
                self._report_unreached()
        except ScanAbortedError:
            pass
        finally:
            self._close(mine)
            if number + 1 < len(self._channels):
                self._channels[number + 1].put(_END)
            else:
                self._scan.report.measure_backlog = None

    def _report_unreached(self) -> None:
        """Warn of each gadget that no item came to, which the routes that were asked for show."""
        routes = self._routes.copy()
        kinds = {kind for kind, _ in routes}
        if NoiseReadout in kinds and Readout not in kinds:
            return
        for position, place in enumerate(self._places):
            if position in routes.values():
                continue
            accepts = place.gadget.accepts
            later = [sender for kind, sender in routes if sender > position and issubclass(kind, accepts)]
            names = " or ".join(kind.__name__ for kind in accepts)
            if later:
                cause = f"{names} items come only later, from '{self._places[min(later)].name}' on"
            elif type(place.gadget).__module__.startswith("psstream."):
                # Ours stand by for outputs that were not asked for.
                continue
            else:
                cause = f"no {names} item passes its place in the chain" if names else "it accepts no types"
            self._deliver(
                Notice(
                    "warning",
                    f"gadget '{place.name}' received nothing: {cause}; move it in the chain file, "
                    "or change what it accepts",
                )
            )

    def _route(self, kind: type, sender: int) -> int | None:
        route = (kind, sender)
        if route not in self._routes:
            later = range(sender + 1, len(self._places))
            takers = (place for place in later if issubclass(kind, self._places[place].gadget.accepts))
            self._routes[route] = next(takers, None)
        return self._routes[route]

    def _send(self, items: list[object], sender: int, inside: Channel) -> None:
        """Pass on items of one type."""
        position = self._route(type(items[0]), sender)
        if position is None:
            for item in items:
                if isinstance(item, Output):
                    item.prompted = inside.prompted
                self._deliver(item)
        elif (place := self._places[position]).channel is not inside:
            for item in items:
                place.channel.put(item, prompted=inside.prompted)
        elif place.takes_batches:
            self._call(position, partial(place.gadget.process_batch, items), batched=True)
        else:
            for item in items:
                self._call(position, partial(place.gadget.process, item))

    def _call(self, position: int, step: Callable[[], Iterable[object]], batched: bool = False) -> None:
        """Run one step of a gadget and pass on what it yields; only its own time is charged to it."""
        if position < self._first_alive:
            return
        place, held, failure = self._places[position], [], None
        spent, resumed = 0.0, time.perf_counter()
        try:
            for item in step() or ():
                if self._scan.aborted.is_set():
                    raise ScanAbortedError("the scan was abandoned")
                if batched:
                    held.append(item)
                else:
                    spent += time.perf_counter() - resumed
                    self._send([item], position, place.channel)
                    resumed = time.perf_counter()
        except ScanAbortedError:
            raise
        except (Exception, SystemExit) as error:
            failure = error
        self._scan.report.timed(place.name, spent + time.perf_counter() - resumed)
        for _, alike in groupby(held, type):
            self._send(list(alike), position, place.channel)
        if failure:
            self._fail(position, failure)
            # Its traceback holds this frame.
            del failure

    def _deliver(self, item: object) -> None:
        if isinstance(item, Notice) and item.level == "warning" and not self._scan.report.warn(item.text):
            return
        if isinstance(item, Output | Notice):
            try:
                with self._sink_lock:
                    self._sink(item)
            except Exception as error:
                self._error = self._error or error
                self.abort()

    def _fail(self, position: int, error: BaseException) -> None:
        self._error = self._error or self._blame(self._places[position].name, error)
        self._first_alive = max(self._first_alive, position + 1)
        # Earlier threads may be waiting for input that will not come; theirs is of no use any more.
        for place in self._places[: position + 1]:
            place.channel.discard()

    def _blame(self, name: str, error: BaseException) -> GadgetError:
        # A ValueError is a gadget's verdict on its input; anything else is a fault worth a traceback.
        expected = isinstance(error, ValueError)
        if not expected:
            _log.error("gadget %s raised", name, exc_info=error, extra={"scan": self._scan.report.scan_id})
        blamed = GadgetError(name, str(error) if expected else f"{type(error).__name__}: {error}")
        blamed.__cause__ = error
        return blamed

    def _close(self, positions: Iterable[int]) -> None:
        for position in positions:
            place = self._places[position]
            try:
                place.gadget.close()
            except Exception as error:
                self._error = self._error or self._blame(place.name, error)
            # A traceback can keep a gadget alive until the cycle collector runs; its arrays should not wait.
            vars(place.gadget).clear()
