"""GIF and MP4 that play at the pace of the scan."""

import os
import shutil
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
from PIL import GifImagePlugin, ImageDraw, ImageFont
from PIL import Image as Picture

from psstream.mrd import atomic_output

from .display import Window, grey_levels, moving_window, picture_size
from .movie import Movie
from .provenance import is_untrusted

DEFAULT_SIZE = 450

# A GIF's delays are whole hundredths of a second, and browsers stretch any under two to a tenth.
_GIF_UNIT_MS = 10
_SHORTEST_GIF_DELAY_MS = 20
_LONGEST_GIF_DELAY_MS = 65535 * _GIF_UNIT_MS
_GIF_TRAILER = b";"
# 64 greys look much like 256, and halve the file.
_GIF_GREYS = ((np.arange(256) * 63 / 255).round() * 255 / 63).round().astype(np.uint8)
_MP4_RATES = (1.0, 120.0)


def write_gif(
    movie: Movie,
    path: str | os.PathLike[str],
    overwrite: bool = False,
    size: int = DEFAULT_SIZE,
    speed: float = 1.0,
    window: Window | None = None,
) -> None:
    """Write a looping GIF. Past 50 frames/s it leaves frames out rather than run slow.

    Parameters
    ----------
    size
        Pixels along the longer side.
    speed
        1 is real time.
    window
        The values shown as black and white; by default chosen from what moves, once for the whole movie.
    """
    window = window or moving_window(movie)
    shape = picture_size(movie, size)
    # Frame by frame, since Pillow's own animation writer holds them all in memory.
    with atomic_output(path, overwrite) as temporary, open(temporary, "wb") as file:
        header, _ = GifImagePlugin.getheader(Picture.new("L", shape), info={"loop": 0, "optimize": False})
        file.writelines(header)
        for index, delay_ms in _gif_schedule(movie, speed):
            picture = Picture.fromarray(_GIF_GREYS[_drawn(movie, index, window, shape)])
            file.writelines(GifImagePlugin.getdata(picture, duration=delay_ms))
            movie.on_frame(index)
        file.write(_GIF_TRAILER)


def _drawn(movie: Movie, index: int, window: Window, size: tuple[int, int]) -> np.ndarray:
    """Give a frame's greys. A video has no attributes, so a frame that is not trusted says so itself."""
    greys = grey_levels(movie, index, window, size)
    if not is_untrusted(movie.images[index]):
        return greys
    picture, (width, height) = Picture.fromarray(greys), size
    pen, band = ImageDraw.Draw(picture), max(1, min(size) // 16)
    pen.rectangle((0, 0, width - 1, height - 1), outline=255, width=max(1, band // 6))
    pen.rectangle((0, height - band, width, height), fill=255)
    font = ImageFont.load_default(max(1, 0.75 * band))
    pen.text((width / 2, height - band / 2), "NOT TRUSTED", fill=0, font=font, anchor="mm")
    return np.asarray(picture)


def _gif_schedule(movie: Movie, speed: float) -> list[tuple[int, int]]:
    """List (frame, delay in ms). The start times are rounded, not the delays, so no error builds up."""
    edges = np.append(movie.times_ms, movie.times_ms[-1] + movie.frame_ms)
    edges = (edges - edges[0]) / speed
    step = _GIF_UNIT_MS if np.diff(edges).min() >= _SHORTEST_GIF_DELAY_MS else _SHORTEST_GIF_DELAY_MS
    delays = np.diff(np.floor(edges / step + 0.5)) * step
    delays[0] = delays[0] if delays.any() else step
    return [
        (int(index), int(np.clip(delays[index], _SHORTEST_GIF_DELAY_MS, _LONGEST_GIF_DELAY_MS)))
        for index in np.flatnonzero(delays)
    ]


def find_ffmpeg() -> str:
    """Give the program's path."""
    if ffmpeg := shutil.which("ffmpeg"):
        return ffmpeg
    raise RuntimeError("MP4 needs ffmpeg, which is not on the PATH; install it, or export a GIF")


def write_mp4(
    movie: Movie,
    path: Path,
    size: int = DEFAULT_SIZE,
    speed: float = 1.0,
    window: Window | None = None,
) -> None:
    """Write H.264 through the system's ffmpeg, at the movie's own frame rate; arguments as `write_gif`."""
    ffmpeg = find_ffmpeg()
    window = window or moving_window(movie)
    shape = picture_size(movie, size)
    rate, indices = _mp4_schedule(movie, speed)
    command = [ffmpeg, "-v", "error", "-y", "-f", "rawvideo", "-pix_fmt", "gray"]
    command += ["-video_size", "{}x{}".format(*shape), "-framerate", f"{rate:.4f}", "-i", "pipe:0"]
    command += [
        "-c:v",
        "libx264",
        "-crf",
        "16",
        "-pix_fmt",
        "yuv420p",
        "-movflags",
        "+faststart",
        "-f",
        "mp4",
    ]
    with tempfile.TemporaryFile() as complaints:
        process = subprocess.Popen([*command, f"file:{path}"], stdin=subprocess.PIPE, stderr=complaints)
        # If ffmpeg leaves early, its own words say more than the broken pipe.
        with suppress(BrokenPipeError), process:
            assert process.stdin is not None
            for index in indices:
                process.stdin.write(_drawn(movie, index, window, shape).tobytes())
                movie.on_frame(index)
        complaints.seek(0)
        complaint = complaints.read(1000).decode(errors="replace").strip()
        # Some versions exit with 0 when the disk has no room for the end of the file.
        if process.returncode or "Error writing trailer" in complaint or "Error closing file" in complaint:
            raise RuntimeError(f"ffmpeg failed: {complaint or f'its status was {process.returncode}'}")


def _mp4_schedule(movie: Movie, speed: float) -> tuple[float, np.ndarray]:
    """Give a steady rate in frames/s, and the movie's frame to show at each of its steps."""
    usual_ms = movie.frame_ms if movie.is_even else float(np.median(np.diff(movie.times_ms)))
    rate = float(np.clip(1000 * speed / usual_ms, *_MP4_RATES))
    step_ms = 1000 * speed / rate
    times = movie.times_ms - movie.times_ms[0]
    n_steps = max(1, round((times[-1] + usual_ms) / step_ms))
    return rate, np.searchsorted(times, (np.arange(n_steps) + 0.5) * step_ms, side="right") - 1
