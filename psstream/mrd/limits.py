"""Bounds on what a peer or a file may ask for."""

from dataclasses import dataclass

from .header import ScanHeader
from .messages import MrdError


@dataclass(frozen=True, slots=True)
class Limits:
    """Sizes that are refused before any memory is set aside for them.

    Attributes
    ----------
    message_bytes
        Of a readout, waveform or image. A readout of 128 channels and 4,096 samples takes 4 MiB.
    header_bytes
        Of the XML header, and of any other text.
    channels
        Of a readout; a noise covariance grows with its square.
    matrix
        Of the encoded and the reconstructed grid, along readout and phase encoding.
    """

    message_bytes: int = 32 << 20
    header_bytes: int = 8 << 20
    channels: int = 256
    matrix: int = 2048

    def check_header(self, header: ScanHeader) -> None:
        """Raise `MrdError` if a matrix is too large."""
        for encoding in header.encodings:
            for name, space in (("encoded", encoding.encoded), ("reconstructed", encoding.recon)):
                x, y, _ = space.matrix
                if max(x, y) > self.matrix:
                    raise MrdError(f"the {name} matrix is {x} x {y}, over the matrix limit of {self.matrix}")
