"""Gates the whole-scan solves of one series, and makes its cine."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from psstream.acquisition.ecg import tick_seconds
from psstream.gadgets.items import Series
from psstream.gadgets.render import Renderer
from psstream.gadgets.vitals import Vitals
from psstream.pipeline import Notice, Pictures, Scan, Stamp
from psstream.recon.gating.averaging import Recipe
from psstream.recon.gating.rhythm import FROM_DATA, Gating, Rhythm
from psstream.recon.gating.signals import Signals, heart_features, thumbnails
from psstream.recon.subspace.misfit import DISTRUSTED
from psstream.recon.subspace.system import Movie
from psstream.recon.threads import spans

# Some two minutes at the fastest frame rates. More beats than these would add nothing to a cine.
MOST_FRAMES = 8192
_LONGEST_SECONDS = 600.0
_MOST_BEATS, _FEWEST_BEATS = 16, 3
_HELD_BYTES = 192 << 20
_FRAMES_AT_ONCE = 32
_USUAL_TICK_SECONDS = 0.0025
_FROM_SCANNER = "scanner's gating"


class Beats:
    """Takes a series part by part. It keeps thumbnails of all frames, and the best beats' frames whole."""

    def __init__(self, scan: Scan, series: Series, vitals: Vitals) -> None:
        self._scan, self._series, self._vitals = scan, series, vitals
        self._wanted = "cine" in scan.settings["output"]
        self._stamps: list[Stamp] = []
        self._thumbnails: list[np.ndarray] = []
        self._trusted = np.empty(0, bool)
        self._held: dict[int, np.ndarray] = {}
        self._gating: Gating | None = None
        self._recipe: Recipe | None = None
        self._delay = 0.0
        self._used: Mapping[str, object] = {}

    @property
    def is_full(self) -> bool:
        """Whether it would pass over further parts."""
        stamps = self._stamps
        return len(stamps) >= MOST_FRAMES or (
            bool(stamps) and stamps[-1].seconds - stamps[0].seconds > _LONGEST_SECONDS
        )

    def add(
        self,
        stamps: list[Stamp],
        n_readouts: float,
        movie: Movie,
        misfits: np.ndarray | None,
        renderer: Renderer,
        used: Mapping[str, object],
    ) -> None:
        """Take the next part, whose frames have `n_readouts` each."""
        if self.is_full:
            return
        first, self._used, self._delay = len(self._stamps), used, self._middle_of_frame(n_readouts)
        self._stamps += stamps
        self._thumbnails.append(thumbnails(movie))
        is_sound = np.array([stamp.is_sound for stamp in stamps])
        self._trusted = np.r_[self._trusted, is_sound & (misfits is None or misfits < DISTRUSTED)]
        starts = np.array([stamp.seconds for stamp in self._stamps])
        if np.count_nonzero(np.diff(starts) > 0) < 2:
            return
        if stamps[0].beats:
            middles = starts + np.diff(starts).min() / 2
            if self._wanted:
                rate = Rhythm(np.cumsum([0, *stamps[0].beats]), _FROM_SCANNER).rate
                self._recipe = Recipe.of_phases(middles, 60 / rate, self._scan.settings["phases"])
        else:
            seconds = starts + self._delay
            signals = Signals.of(heart_features(np.concatenate(self._thumbnails)), seconds)
            triggers = self._vitals.ecg.triggers(starts, [stamp.header for stamp in self._stamps])
            self._gating = Gating.of(signals, triggers)
            self._recipe = self._choose(self._gating, seconds, first) if self._wanted else None
        if self._recipe:
            needed = np.unique(self._recipe.frames).tolist()
            self._held = {number: self._held[number] for number in needed if number < first}
            self._hold([number for number in needed if number >= first], first, movie, renderer)

    def finish(self, n_frames: int) -> Iterator[Notice | Pictures]:
        """Report on a series of so many frames, and make its cine if that is wanted."""
        gating, recipe, where = self._gating, self._recipe, self._series.key.spelled
        if gating:
            self._vitals.conclude(gating)
        if not self._wanted:
            return
        if gating and gating.overruled:
            yield Notice(
                "warning",
                f"the triggers in the {gating.overruled}{where} do not follow the heart in the images, so "
                "beats are taken from the data; check the electrodes, and that no simulated ECG is on",
            )
        rhythm = gating.rhythm if gating else None
        if not recipe:
            yield Notice("warning", f"no cine{where} is made: {_why_not(rhythm)}")
            return
        source, length = rhythm.source if rhythm else _FROM_SCANNER, float(recipe.lengths.mean())
        meta, lengths = {"psstream_beat_source": source}, self._stamps[0].beats or recipe.lengths
        counts = self._stamps[0].beat_counts
        if rhythm:
            counts = len(rhythm), len(lengths), rhythm.n_irregular
            meta["psstream_triggers_ms"] = " ".join(f"{1000 * time:.1f}" for time in rhythm.triggers)
        if counts:
            n_beats, n_used, n_irregular = counts
            meta |= {
                "psstream_beat_ms": f"{1000 * length:.1f}",
                "psstream_shortest_beat_ms": f"{1000 * min(lengths):.1f}",
                "psstream_longest_beat_ms": f"{1000 * max(lengths):.1f}",
                "psstream_beats": str(n_beats),
                "psstream_beats_used": str(n_used),
                "psstream_beats_irregular": str(n_irregular),
            }
            part = f", from its first {len(self._stamps)} frames" * (len(self._stamps) < n_frames)
            self._scan.report.count("cine_beats", n_used)
            yield Notice(
                "info",
                f"the cine{where} averages {n_used} of {n_beats} beats{part}, at {60 / length:.0f} a minute "
                f"by the {source}; irregular beats left out: {min(n_irregular, n_beats - n_used)}",
            )
        else:
            yield Notice("info", f"the stamps do not time the triggers, so the cine{where} has no heart rate")
        trusted = bool(self._trusted[recipe.frames].all())
        if not trusted:
            yield Notice(
                "warning",
                f"the cine{where} cannot be trusted, as no regular beat fits its readouts throughout; "
                "repeat the scan with the patient still",
            )
        yield from self._pictures(recipe, trusted, meta)

    def _middle_of_frame(self, n_readouts: float) -> float:
        """Say how long after its first readout a frame is at its truest. With a navigator, that sets it."""
        if self._series.navigated:
            return 0.0
        # Where slices take turns, a frame's own readouts fill only a part of its time.
        shared = self._series.frame_seconds / n_readouts
        return (n_readouts - 1) / 2 * min(shared, (self._scan.header.repetition_time_ms or np.inf) / 1000)

    def _choose(self, gating: Gating, seconds: np.ndarray, first: int) -> Recipe | None:
        if not (gating.rhythm and gating.rhythm.is_steady):
            return None
        series, n_phases = self._series, self._scan.settings["phases"]
        at_hand = np.arange(len(seconds)) >= first
        at_hand[list(self._held)] = True
        frame_bytes = 8 * series.grid.rows.wanted * series.grid.columns.wanted
        n_fitting = _HELD_BYTES // (frame_bytes * series.frames_in(gating.rhythm.usual))
        most = min(max(n_fitting, _FEWEST_BEATS), _MOST_BEATS)
        trusted = Recipe.of(gating, seconds, at_hand & self._trusted, n_phases, most)
        return trusted or Recipe.of(gating, seconds, at_hand, n_phases, most)

    def _hold(self, numbers: list[int], first: int, movie: Movie, renderer: Renderer) -> None:
        """Render frames of the part that begins at `first`."""
        for span in spans(len(numbers), _FRAMES_AT_ONCE):
            some = numbers[span]
            frames = np.concatenate([movie.frames(slice(n - first, n - first + 1)) for n in some])
            made = renderer.pictures("cine", [self._stamps[n] for n in some], Movie(frames), None, {})
            self._held |= zip(some, (frame.copy() for batch in made for frame in batch.data), strict=True)

    def _pictures(self, recipe: Recipe, trusted: bool, meta: dict[str, str]) -> Iterator[Pictures]:
        series, images, length = self._series, recipe.cine(self._held), float(recipe.lengths.mean())
        counts = np.array([stamp.header.acquisition_time_stamp for stamp in self._stamps], float)
        tick = (
            tick_seconds(np.array([stamp.seconds for stamp in self._stamps]), counts) or _USUAL_TICK_SECONDS
        )
        if self._stamps[0].beats:
            tick = (
                self._scan.settings.get("tick") or series.grid.found_tick_ms or 1000 * _USUAL_TICK_SECONDS
            ) / 1000
        source = self._stamps[recipe.frames.min()]
        step = float(recipe.times[1] - recipe.times[0]) if len(images) > 1 else length
        for phase, time in enumerate(recipe.times.tolist()):
            header = replace(
                source.header,
                idx=replace(source.header.idx, phase=phase),
                physiology_time_stamp=(min(round(time / tick), 2**32 - 1), 0, 0),
            )
            stamp = Stamp(series.key, phase, 0, header, time, source.arrived)
            yield Pictures(
                "cine",
                [stamp],
                images[phase : phase + 1],
                series.ordinal,
                step,
                series.grid.field_of_view_mm,
                trusted=[trusted],
                used=self._used,
                meta=meta,
            )


def _why_not(rhythm: Rhythm | None) -> str:
    if not rhythm or len(rhythm) < 1 + (rhythm.source == FROM_DATA):
        return "no steady beat was found; scan the heart for three beats or more, or connect the ECG"
    if rhythm.is_steady:
        return "no regular beat has frames from its start to its end; scan each slice for two beats or more"
    return (
        f"there is no steady beat, as {rhythm.n_irregular} of {len(rhythm)} by the {rhythm.source} are "
        f"irregular, from {1000 * rhythm.lengths.min():.0f} to {1000 * rhythm.lengths.max():.0f} ms long; "
        "read the frames of output=final instead"
    )
