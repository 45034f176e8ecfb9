import threading
from dataclasses import dataclass

import numpy as np
import pytest

from psstream.mrd import AcquisitionHeader, Counters, Image, ImageHeader, ScanHeader
from psstream.pipeline import (
    Chain,
    ChainRun,
    Gadget,
    GadgetError,
    Link,
    Notice,
    Output,
    Scan,
    ScanAbortedError,
    ScanReport,
)
from psstream.pipeline.channel import Channel
from psstream.pipeline.urgency import Urgency

PATIENCE = 30


class Double(Gadget):
    accepts = (int,)

    def process(self, item):
        if item < 0:
            raise KeyError(item)
        yield 2 * item


class Say(Gadget):
    accepts = (int, str)

    def process(self, item):
        yield Notice("info", str(item))

    def finish(self):
        yield Notice("info", "end")


def start(*links, sink=None, **options):
    said = []
    scan = Scan(ScanHeader(), {}, ScanReport("test"))
    return ChainRun(
        Chain("test", links), scan, sink or (lambda item: said.append(item.text)), **options
    ), said


def gated(accepted):
    gate = threading.Event()

    class Gated(Gadget):
        accepts = (accepted,)

        def process(self, item):
            assert gate.wait(PATIENCE)
            yield item

    return Gated, gate


@pytest.mark.parametrize("threads", [(False, False), (True, False), (False, True), (True, True)])
def test_items_pass_in_order_however_the_chain_is_split(threads):
    links = Link("a", Double), Link("b", Double, threads[0]), Link("say", Say, threads[1])
    run, said = start(*links, queue_bytes=10_000)
    for number in range(200):
        run.put(number)
    run.finish()
    assert said == [*(str(4 * number) for number in range(200)), "end"]


def test_an_item_goes_past_a_busy_gadget_that_does_not_accept_it():
    slow, gate = gated(int)
    said = []

    def sink(item):
        said.append(item.text)
        gate.set()

    run, _ = start(Link("a", Double), Link("slow", slow, True), Link("say", Say, True), sink=sink)
    run.put(1)
    run.put("past")
    run.finish()
    assert said == ["past", "2", "end"]


def test_urgent_items_overtake_others_and_keep_their_own_order():
    class Urgent(str):
        urgent = True

    channel = Channel(1 << 20)
    for item in ("a", "b", Urgent("1"), "c", Urgent("2")):
        channel.put(item)
    first = channel.get()
    channel.put(Urgent("3"))
    assert first + "".join(channel.get() for _ in range(5)) == "123abc"


def test_a_full_queue_holds_up_the_sender_and_loses_nothing():
    @dataclass
    class Heavy:
        nbytes: int = 1 << 20

    slow, gate = gated(Heavy)
    run, _ = start(Link("slow", slow), queue_bytes=4 << 20)
    sent = []
    sender = threading.Thread(target=lambda: [sent.append(run.put(Heavy())) for _ in range(50)])
    sender.start()
    sender.join(0.3)
    assert len(sent) <= 5
    gate.set()
    sender.join(PATIENCE)
    run.finish()
    assert len(sent) == 50


@pytest.mark.parametrize("threads", [(False, False), (True, False), (False, True), (True, True)])
def test_an_error_names_its_gadget_and_later_gadgets_still_finish(threads):
    closed = []

    class Pass(Gadget):
        accepts = (int,)

        def process(self, item):
            yield item

        def close(self):
            closed.append(True)

    before = threading.active_count()
    run, said = start(Link("pass", Pass), Link("twice", Double, threads[0]), Link("say", Say, threads[1]))

    def feed():
        for number in (1, 2, -3, *range(100_000)):
            run.put(number)
        run.finish()

    with pytest.raises(GadgetError, match="gadget 'twice': KeyError: -3"):
        feed()
    assert said == ["2", "4", "end"]
    assert closed == [True]
    assert threading.active_count() <= before


def test_a_gadget_that_cannot_start_is_named():
    class Picky(Gadget):
        def __init__(self, scan):
            raise ValueError("no good")

    with pytest.raises(GadgetError, match="gadget 'picky': no good"):
        start(Link("picky", Picky))


def test_a_failing_sink_ends_the_run_with_its_own_error():
    def sink(item):
        raise BrokenPipeError("gone")

    run, _ = start(Link("say", Say), sink=sink)
    run.put(1)
    with pytest.raises(BrokenPipeError):
        run.finish()


def test_abort_stops_long_work_at_its_next_progress_report():
    working = threading.Event()

    class Endless(Gadget):
        accepts = (int,)

        def process(self, item):
            working.set()
            while True:
                self.scan.progress(0, 1)

    run, _ = start(Link("endless", Endless))
    run.put(1)
    assert working.wait(PATIENCE)
    run.abort()
    with pytest.raises(ScanAbortedError):
        run.finish()


def test_the_report_bounds_warnings_and_leaves_warm_up_out_of_the_latency():
    report = ScanReport("test")
    assert [report.warn("same") for _ in range(2)] == [True, False]
    for number in range(1000):
        report.warn(str(number))
    image = Image(ImageHeader(), np.zeros((1, 1, 1, 1)))
    report.delivered(Output(image, "window", 0.0, warming_up=True))
    report.delivered(Output(image, "live", 0.0))
    status = report.snapshot()
    assert len(status.warnings) == 32
    assert (status.frames, status.images, list(status.latency_ms)) == (1, {"window": 1, "live": 1}, ["live"])


def test_waiting_items_come_as_bounded_batches_in_order_and_a_lone_one_at_once():
    sizes, entered, go_on = [], threading.Event(), threading.Event()

    class Batched(Double):
        def process_batch(self, items):
            sizes.append(len(items))
            entered.set()
            assert go_on.wait(PATIENCE)
            return super().process_batch(items)

    run, said = start(Link("batched", Batched), Link("say", Say))
    run.put(0)
    assert entered.wait(PATIENCE)
    for item in [*range(1, 41), "between", 41]:
        run.put(item)
    go_on.set()
    run.finish()
    assert sizes == [1, 32, 8, 1]
    assert said == [*map(str, range(0, 81, 2)), "between", "82", "end"]


def test_an_item_that_is_not_pressing_is_not_left_lying():
    channel, taken = Channel(1 << 20), []
    taker = threading.Thread(target=lambda: taken.extend(channel.get() for _ in range(3)), daemon=True)
    taker.start()
    for item in range(3):
        channel.put(item, pressing=False)
        taker.join(0.01)
    taker.join(PATIENCE)
    assert taken == [0, 1, 2]


def test_only_readouts_that_can_begin_or_end_a_counted_frame_are_pressing():
    urgency, lengths = Urgency(), [6, 6, 6, 4, 6]
    headers = [[AcquisitionHeader(idx=Counters(repetition=n))] * length for n, length in enumerate(lengths)]
    marks = ["".join("!" if urgency.is_pressing(one) else "." for one in frame) for frame in headers]
    assert marks == ["!!!!!!", "!!!!!!", "!...!!", "!...", "!!!!!!"]


def test_an_image_knows_which_arrival_set_it_off_across_threads():
    image = Image(ImageHeader(), np.zeros((1, 1, 2, 2), np.float32))

    class Pairs(Gadget):
        accepts = (int,)

        def process(self, item):
            if item % 4:
                yield Output(image, "window", 0.0)

        def finish(self):
            yield Output(image, "window", 0.0)

    prompts = []
    links = Link("double", Double), Link("pairs", Pairs, True)
    run, _ = start(*links, sink=lambda output: prompts.append(output.prompted))
    for number in range(5):
        run.put(number, 100.0 + number)
    run.finish()
    assert prompts == [101, 103, None]
