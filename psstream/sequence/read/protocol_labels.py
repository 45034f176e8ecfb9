"""What psstream's own sequence says about itself, so that its scans can be read with no file.

An interpreter passes on labels but not definitions. So each noise readout's line label is one hexadecimal
digit of the protocol: small numbers, in the one counter that every interpreter has, where they do no harm.
"""

import zlib
from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np

from psstream.mrd import Encoding, Limit, Space

OVERSAMPLING = 2
N_SPOKES, SPOKE_STEP = 838, 55
"""Spoke n lies n·55/838 turns from x towards y: the seventh tiny golden angle, 23.63°, as a fraction."""
OPENING = (13, 5, 11)
"""How a protocol of this format starts. Another format must start otherwise."""
_DIGITS = (1, 3, 3, 5, 3, 4, 2, 3)
_CHECK_DIGITS = 4
N_DIGITS = len(OPENING) + sum(_DIGITS) + _CHECK_DIGITS


@dataclass(frozen=True)
class LabelledProtocol:
    """A sequence's geometry and timing, in whole numbers.

    Attributes
    ----------
    width, thickness
        The field of view along the readout in hundredths of a mm, and the slice in tenths. Pixels are square.
    repetition_us
        The file's own TR, without what an interpreter adds.
    navigator
        The line that opens each frame of a Cartesian scan.
    """

    radial: int
    columns: int
    rows: int
    width: int
    thickness: int
    repetition_us: int
    frame_length: int
    navigator: int

    def digits(self) -> list[int]:
        """Spell the protocol."""
        text = "".join(f"{value:0{width}x}" for value, width in zip(astuple(self), _DIGITS, strict=True))
        digits = [*OPENING, *(int(digit, 16) for digit in text)]
        return digits + [int(digit, 16) for digit in f"{zlib.crc32(bytes(digits)):08x}"[:_CHECK_DIGITS]]

    @classmethod
    def read(cls, labels: Sequence[int]) -> "LabelledProtocol | None":
        """Read the protocol that the last of some line labels spell, if they do."""
        digits = list(labels[-N_DIGITS:])
        if len(digits) < N_DIGITS or not all(0 <= digit < 16 for digit in digits):
            return None
        text, ends = "".join(f"{digit:x}" for digit in digits[len(OPENING) :]), np.cumsum(_DIGITS)
        protocol = cls(*(int(text[end - width : end], 16) for end, width in zip(ends, _DIGITS, strict=True)))
        return protocol if protocol.digits() == digits and all(astuple(protocol)[1:-1]) else None

    @property
    def encoding(self) -> Encoding:
        width, depth = self.width / 100, self.thickness / 10
        height = round(width * self.rows / self.columns, 2)
        image = Space((self.columns, self.rows, 1), (width, height, depth))
        if self.radial:
            return Encoding(image, image, {"kspace_encoding_step_1": Limit(0, N_SPOKES - 1, 0)}, "radial")
        encoded = Space((OVERSAMPLING * self.columns, self.rows, 1), (OVERSAMPLING * width, height, depth))
        return Encoding(encoded, image, {"kspace_encoding_step_1": Limit(0, self.rows - 1, self.rows // 2)})


def spoke_direction(spoke: int) -> np.ndarray:
    """Give the unit vector (x, y) along which a spoke is read."""
    angle = 2 * np.pi * (spoke * SPOKE_STEP % N_SPOKES) / N_SPOKES
    return np.array([np.cos(angle), np.sin(angle)])
