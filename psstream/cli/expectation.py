"""Telling a scan that failed to give images from one that was not meant to give any."""

from collections.abc import Iterator

from psstream.acquisition.fields import is_supported
from psstream.acquisition.navigators import skipping_flag
from psstream.mrd import Acquisition, ConfigName, Flag, Recording, Waveform, read_config


class WatchedScan:
    """A recording's messages, and what those that have passed say of its purpose.

    `config` is the name that a server is given, which may ask for something other than images.
    """

    def __init__(self, recording: Recording, config: str = "") -> None:
        self.recording, self._config = recording, config
        self._has_noise = self._has_signal = False

    def messages(self) -> Iterator[Acquisition | Waveform]:
        """Give the recording's messages."""
        for message in self.recording.messages():
            if isinstance(message, Acquisition):
                if message.header.flags & Flag.NOISE:
                    self._has_noise = True
                elif not self._has_signal:
                    self._has_signal = not skipping_flag(message.header.flags)
            yield message

    @property
    def expects_images(self) -> bool:
        """False for a measurement of noise. An adjustment has other readouts too, but is not 2-D."""
        if read_config(ConfigName(self._config)).purpose != "scan":
            return False
        if not is_supported(self.recording.header):
            return not self._has_noise
        return self._has_signal or not self._has_noise
