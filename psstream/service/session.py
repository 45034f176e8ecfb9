"""One connection, from its first byte to its last."""

import logging
import secrets
import time
from collections.abc import Iterable
from functools import partial

from psstream import mrd
from psstream.pipeline import ChainRun, ConfigError, GadgetError, Notice, Output, Scan, ScanReport
from psstream.pipeline.items import STREAMED_OUTPUTS
from psstream.service.answers import answer_noise_query, answer_query
from psstream.service.engine import Engine
from psstream.service.inlet import Chunk, EndedError, Inlet
from psstream.service.lag import LATE_SECONDS, Lag
from psstream.service.links import Link
from psstream.service.pacing import Pace
from psstream.service.recorder import Recorder
from psstream.service.request import Request

_Data = mrd.Acquisition | mrd.Waveform

_ON_TIME_SECONDS = 0.015
_LATE = (
    f"the server has fallen over {LATE_SECONDS:g} s behind the scanner, so images come late; "
    "lower coils or rank, or run fewer scans at once"
)

_log = logging.getLogger(__name__)


def text_message(level: str, text: str) -> bytes:
    """Encode a log line as python-ismrmrd-server does, with the newline that Gadgetron's client needs."""
    return mrd.encode(mrd.Text(f"{level.upper():<8} {text}\n"))


class Session:
    """Reads a client's messages, runs its scan through a chain, and sends back images, text and CLOSE.

    However the input ends, what has arrived is solved, sent and saved before the client is told why.

    Parameters
    ----------
    piped
        Keep to the conventions of MRD's stream tools: echo the header, and take the end of the input for
        CLOSE. There the neighbouring programs set the pace, so nothing is late.

    Attributes
    ----------
    outcome
        "completed", "failed", "disconnected", "timed_out", "stopped" or "refused".
    problem
        What went wrong, unless the session completed.
    was_scan
        It sent a header, and was given a place among the running scans.
    """

    _pace: Pace

    def __init__(self, engine: Engine, link: Link, piped: bool = False) -> None:
        self.outcome = "completed"
        self.problem: str | None = None
        self._engine, self._link, self._piped = engine, link, piped
        self._report = ScanReport(secrets.token_hex(4))
        self._log = logging.LoggerAdapter(_log, {"scan": self._report.scan_id})
        self._recorder = Recorder(engine.options.record, self._report.scan_id, self._warn)
        self._inlet = Inlet(link, self._recorder, engine.options.idle_timeout, engine.stopping)
        self._order = mrd.Order()
        self._request = Request()
        self._header: mrd.ScanHeader | None = None
        self._chain_run: ChainRun | None = None
        self._lag: Lag | None = None
        self.was_scan = False
        self._has_readouts = False
        self._n_images = 0
        self._early_warnings: list[str] = []

    def run(self) -> None:
        """Serve the connection to its end."""
        try:
            try:
                self._converse()
            except Exception as error:
                self._note(error)
            try:
                self._finish_scan()
            except Exception as error:
                self._note(error)
            self._conclude()
            self._take_leave()
        finally:
            self._recorder.close(keep=self.was_scan or self.problem is not None)
            # They point back here, and their buffers should not have to wait for the cycle collector.
            del self._recorder, self._inlet, self._lag

    def _converse(self) -> None:
        decoder = mrd.Decoder(self._engine.options.limits)
        while not (self._chain_run and self._chain_run.error):
            try:
                chunk = self._inlet.read()
            except EndedError as ending:
                if ending.outcome == "disconnected" and decoder.n_pending_bytes and not self._link.broken:
                    raise EndedError("disconnected", "the input ended in the middle of a message") from None
                if ending.outcome == "disconnected" and self._piped and not self._link.broken:
                    return self._on_close()
                raise
            self._take(decoder.feed(chunk.data), chunk)
            if self._lag:
                self._lag.passed_on(is_silent=not chunk.data)
            if self._order.phase is mrd.Phase.CLOSED:
                return self._on_close()

    def _take(self, messages: Iterable[mrd.Message], chunk: Chunk) -> None:
        """Handle what one read brought, up to CLOSE. Its readouts go on together, and wake the chain once."""
        batch: list[_Data] = []
        try:
            for message in messages:
                if isinstance(message, _Data):
                    self._order.advance(message)
                    batch.append(message)
                    continue
                earlier, batch = batch, []
                self._on_data(earlier, chunk)
                self._order.advance(message)
                if isinstance(message, mrd.Close):
                    return
                self._handle(message)
        finally:
            # Also those ahead of a bad message.
            self._on_data(batch, chunk)

    def _handle(self, message: mrd.Message) -> None:
        match message:
            case mrd.ConfigName() | mrd.ConfigText():
                self._on_config(mrd.read_config(message))
            case mrd.HeaderText(xml) if self._request.config.purpose in ("scan", "noise", "foreign"):
                self._on_header(xml)
            case mrd.Text(text):
                self._on_text(text)
            case mrd.Query():
                self._link.send(mrd.encode(answer_query(message)))

    def _on_config(self, config: mrd.Config) -> None:
        self._request.config = config
        if config.purpose == "noise query":
            self._link.send(mrd.encode(answer_noise_query(self._engine.noise_store, config.name)))
        elif config.purpose == "scan":
            if self._engine.full:
                raise self._refusal()
            self._inlet.read_ahead_until(self._engine.loaded)
            if config.parameters:
                self._request.add_json(config.parameters)
            self._request.chain(self._engine)

    def _on_header(self, xml: bytes) -> None:
        if self._piped:
            self._link.send(mrd.encode(mrd.HeaderText(xml)))
        if not self._engine.admit(self._report):
            raise self._refusal()
        self.was_scan = True
        name = self._recorder.name
        self._log.info("Scan started%s", f", recorded as {name}" if name else "")
        for warning in self._early_warnings:
            self._tell("warning", warning)
        if self._request.config.purpose == "foreign":
            raise ConfigError(
                "the config text is a chain of Gadgetron's gadgets; send the name psstream instead"
            )
        header = mrd.parse_header(xml)
        self._engine.options.limits.check_header(header)
        self._header = header

    def _on_text(self, text: str) -> None:
        # The text itself is never logged or quoted: it may name the patient.
        if not mrd.is_json(text):
            if self._order.phase is mrd.Phase.DESCRIBED and text.strip() and self._request.parameters is None:
                self._warn('the text after the header was ignored: settings look like {"parameters": {...}}')
        elif self._chain_run or not self._request.add_json(text):
            self._warn("JSON settings were ignored: send them once, before the first readout")
        else:
            self._inlet.read_ahead_until(self._engine.loaded)
            self._request.settings(self._engine, self._header, self._warn)

    def _on_data(self, batch: list[_Data], chunk: Chunk) -> None:
        if not batch:
            return
        chain_run = self._chain_run or self._start_chain()
        if self._request.config.purpose == "noise":
            batch = [message for message in batch if self._keeps_in_adjustment(message)]
        self._has_readouts = self._has_readouts or any(isinstance(one, mrd.Acquisition) for one in batch)
        for message in batch:
            chain_run.put(message, self._arrival(message, chunk))

    def _arrival(self, message: _Data, chunk: Chunk) -> float:
        if self._lag and isinstance(message, mrd.Acquisition) and not message.header.flags & mrd.Flag.NOISE:
            return self._lag.arrival(self._pace.seconds(message), chunk.read, chunk.waited)
        return chunk.read

    def _keeps_in_adjustment(self, message: _Data) -> bool:
        if isinstance(message, mrd.Acquisition) and not message.header.flags & mrd.Flag.NOISE:
            self._report.tally("skipped", "adjustment")
            return False
        return True

    def _start_chain(self) -> ChainRun:
        engine = self._engine
        if self._header is None:
            raise ConfigError("this config only asks about the server and takes no readouts; use psstream")
        self._inlet.read_ahead_until(engine.loaded)
        settings = self._request.settings(engine, self._header, self._warn)
        self._inlet.read_ahead_until(engine.warm)
        scan = Scan(
            self._header, settings, self._report, engine.noise_store, sequence_dir=engine.sequence_dir
        )
        if not self._piped:
            streams = any(kind in STREAMED_OUTPUTS for kind in settings.get("output", ()))
            self._pace = Pace(self._header, None, settings.get("tick"))
            self._lag = Lag(time.monotonic, streams, partial(self._warn, _LATE))
            self._report.measure_lag = self._lag.figures
        sink = partial(self._emit, self._header.xml)
        self._chain_run = ChainRun(self._request.chain(engine), scan, sink, engine.options.backlog_bytes)
        return self._chain_run

    def _on_close(self) -> None:
        if self._piped and not self.was_scan:
            raise mrd.MrdError("the input ended before a header")
        if self.was_scan and not self._has_readouts:
            if self._request.config.purpose == "noise":
                return self._warn(
                    "the adjustment scan has no noise readouts, so no noise was kept; "
                    "turn on the scanner's noise adjustment"
                )
            self._inlet.read_ahead_until(self._engine.loaded)
            self._request.settings(self._engine, self._header, self._warn)
            raise mrd.MrdError("the scan has no readouts")

    def _emit(self, header_xml: bytes, item: Output | Notice) -> None:
        if isinstance(item, Notice):
            self._log.log(logging.getLevelNamesMapping()[item.level.upper()], "%s", item.text)
            return self._tell(item.level, item.text)
        if self._request.config.external and item.image.data.dtype == "int16":
            raise ConfigError("Gadgetron cannot read int16 images from an external module")
        if self._lag:
            self._lag.made(item)
        encoded = mrd.encode(item.image)
        if item.kind == "live" and (item.warming_up or time.monotonic() - item.arrived > _ON_TIME_SECONDS):
            # Once images have begun to come, none should be late for the making of older ones.
            self._link.hold()
        self._n_images += 1
        self._link.send(encoded, partial(self._report.delivered, item), urgent=item.kind == "live")
        self._engine.monitor.image_sent(self._report, item, encoded)
        self._recorder.save(item.image, header_xml)

    def _warn(self, text: str) -> None:
        if self._report.warn(text):
            self._log.warning("%s", text)
            # Until the header, this may be a noise query, where any text aborts Gadgetron's client.
            if self.was_scan:
                self._tell("warning", text)
            else:
                self._early_warnings.append(text)

    def _tell(self, level: str, text: str) -> None:
        # Text is fatal to Gadgetron when it comes from an external module.
        if not self._request.config.external:
            self._link.send(text_message(level, text))

    def _refusal(self) -> EndedError:
        most = self._engine.options.max_scans
        return EndedError("refused", f"the server is busy: it is at its limit of {most} scans at once")

    def _note(self, error: Exception) -> None:
        """Keep the first thing that went wrong, which is the cause of any others."""
        expected = isinstance(error, EndedError | GadgetError | ValueError | OSError)
        if not expected:
            self._log.error("Internal error", exc_info=error)
        text = (str(error) or repr(error)) if expected else f"internal error: {error!r}"
        if self.problem is None:
            self.outcome, self.problem = error.outcome if isinstance(error, EndedError) else "failed", text
        elif text != self.problem:
            self.problem += f"; then {text}"

    def _finish_scan(self) -> None:
        try:
            if self._chain_run and (self._has_readouts or self._chain_run.error):
                self._chain_run.finish()
            elif self._chain_run:
                self._chain_run.abort()
        finally:
            self._chain_run = None
            self._recorder.finish_images()
            if self._order.phase is not mrd.Phase.CLOSED:
                # A client that is still sending may not read before it has finished.
                deadline = time.monotonic() + self._engine.options.send_timeout
                self._inlet.pass_over_while(lambda: self._link.has_unsent() and time.monotonic() < deadline)
            self._link.flush()
            self._recorder.restore()
            if n_left := self._n_images - sum(self._report.snapshot().images.values()):
                self._warn(f"the client had not taken {n_left} of the {self._n_images} images by the end")
        if self._link.broken and self.was_scan and self.problem is None:
            raise EndedError("disconnected", self._link.broken)

    def _conclude(self) -> None:
        """Make the result known, and free the scan's place, before the client can act on our CLOSE."""
        monitor = self._engine.monitor
        if self.outcome == "refused":
            monitor.refused()
            self._log.warning("Scan refused: %s", self.problem)
        # A connection that never sent a byte is a probe, and one that only asked is no scan either.
        elif self.was_scan or (self.problem and self._inlet.n_bytes):
            if not self.was_scan:
                monitor.scan_started(self._report)
            self._report.end(self.outcome, self.problem)
            monitor.scan_ended(self._report)
            status = self._report.snapshot()
            figures = f"{status.readouts} readouts, {status.frames} frames, {status.duration_s:.1f} s"
            # The caller of a pipe prints the problem itself.
            level = logging.ERROR if self.problem and not self._piped else logging.INFO
            self._log.log(
                level, "Scan %s (%s)%s", self.outcome, figures, f": {self.problem}" if self.problem else ""
            )

    def _take_leave(self) -> None:
        external = self._request.config.external
        if self.problem and external:
            self._link.send(mrd.encode(mrd.ErrorText(f"psstream: {self.problem}")))
        elif self.problem:
            self._tell("error", self.problem)
        more_expected = self._order.phase is not mrd.Phase.CLOSED
        if more_expected and self.outcome == "failed":
            # Some clients stop sending at our CLOSE, and the rest of their scan would be lost.
            self._inlet.pass_over_while(lambda: self._recorder.active)
        if not (self.problem and self._engine.options.drop_on_error and not external):
            self._link.send(mrd.encode(mrd.Close()))
        self._link.finish_sending()
        if not self._piped or (more_expected and self._recorder.active):
            self._inlet.drain(more_expected)
