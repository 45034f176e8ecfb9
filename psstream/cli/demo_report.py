"""Checks and scores what the demo's scan got back, as seen from the client's end of the socket."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from psstream.cli.status import given_up_text
from psstream.lab import score
from psstream.mrd import Image
from psstream.pipeline import ScanStatus
from psstream.service import Reply


@dataclass
class Series:
    """The images of one output, with their frame numbers and times of arrival on `time.monotonic`."""

    images: list[Image] = field(default_factory=list)
    numbers: list[int] = field(default_factory=list)
    arrivals: list[float] = field(default_factory=list)

    def latencies_ms(self, sent: list[float], since: float | None = None) -> np.ndarray:
        """From frame sent to image received, for the frames sent `since`, or after the first came."""
        began = np.take(sent, self.numbers)
        return (
            1000 * (np.array(self.arrivals) - began)[began >= (self.arrivals[0] if since is None else since)]
        )


def by_output(reply: Reply) -> dict[str, Series]:
    """Sort a reply's images."""
    outputs: dict[str, Series] = {}
    for image, arrival in zip(reply.images, reply.arrivals, strict=True):
        series = outputs.setdefault(image.meta["psstream_output"][0], Series())
        series.images.append(image)
        series.numbers.append(int(image.meta["psstream_frame"][0]))
        series.arrivals.append(arrival)
    return outputs


def find_faults(outputs: Mapping[str, Series], wanted: Iterable[str], n_frames: int) -> list[str]:
    """Name each wanted output whose frames did not all come once and in order."""
    faults = [] if outputs else ["no image came back"]
    for kind in wanted:
        numbers = outputs.get(kind, Series()).numbers
        if missing := sorted(set(range(n_frames)) - set(numbers)):
            faults.append(f"{len(missing)} of the {kind} frames did not come, the first being {missing[0]}")
        elif numbers != list(range(n_frames)):
            faults.append(f"{kind} frames came twice or out of order")
    return faults


def describe(outputs: Mapping[str, Series], sent: list[float], truth: np.ndarray, status: ScanStatus) -> str:
    """Give pace, latency and quality, from each frame's time of sending and the true frames."""
    first = min(series.arrivals[0] for series in outputs.values())
    last = max(series.arrivals[-1] for series in outputs.values())
    rate = (len(sent) - 1) / (sent[-1] - sent[0])
    lines = [
        f"Pace: {len(sent)} frames sent at {rate:.1f} frames/s; "
        f"{status.solves} solves, {status.merged_hops} hops merged to keep up.",
        f"The first image came {first - sent[0]:.2f} s into the scan, "
        f"and the last {last - sent[-1]:.2f} s after its end.",
        "",
        "                   latency (ms)              PSNR (dB)",
        "output  frames   median     99%    whole moving region    nRMSE",
    ]
    for kind, series in sorted(outputs.items(), reverse=True):
        delays = series.latencies_ms(sent, first)
        median, tail = (f"{np.percentile(delays, share):.1f}" if delays.size else "-" for share in (50, 99))
        scores = score(np.stack([image.data[0, 0] for image in series.images]), truth[series.numbers])
        lines.append(
            f"{kind:6}  {len(series.images):6}  {median:>7} {tail:>7}  "
            f"{scores.psnr:7.1f} {scores.moving_psnr:13.1f}  {scores.nrmse:7.4f}"
        )
    lines.append("")
    if status.given_up:
        lines.append(f"Given up to keep pace: {given_up_text(status.given_up)}.")
    if status.untrusted_frames:
        lines.append(
            f"{status.untrusted_frames} frames did not fit their data, and are marked as not trusted."
        )
    lines += [
        "Latency is from a frame's navigator, or else its last readout, sent to its image received,",
        "for every frame after the first image came.",
        "The client is another process, on the same CPUs.",
        "Quality is that of all frames, against the phantom's true ones.",
        "Both count the warm-up, in which window frames wait and live ones may be a rough preview.",
    ]
    return "\n".join(lines)
