"""The two ways in which Gadgetron's client compresses a readout's samples."""

from struct import Struct

import numpy as np

from .messages import MrdError

# Number of floats, scale, bits of each integer.
_NHLBI_HEADER = Struct("<QfB")

_ZFP_MAGIC = b"zfp"
_ZFP_HEADER_BYTES = 19
_ZFP_FLOAT_2D = 0b0110
_ZFP_LONG_MODE = 0xFFF
# A fixed-rate stream may spend this much on a block of 4 x 4 values; no other mode needs as much.
_ZFP_MOST_BLOCK_BITS = 2048


def decode_nhlbi(blob: bytes | bytearray, n_channels: int, n_samples: int) -> np.ndarray:
    """Unpack scaled two's-complement integers, stored from the lowest bit, to complex64 (channel, sample)."""
    if len(blob) < _NHLBI_HEADER.size:
        raise MrdError("an NHLBI-compressed readout is too short for its own header")
    count, scale, bits = _NHLBI_HEADER.unpack_from(blob)
    packed = blob[_NHLBI_HEADER.size :]
    if count != 2 * n_channels * n_samples:
        raise MrdError(f"an NHLBI-compressed readout has {count} values, not {2 * n_channels * n_samples}")
    if not 1 <= bits <= 31 or len(packed) < (count * bits + 7) // 8:
        raise MrdError(f"an NHLBI-compressed readout cannot hold {count} values of {bits} bits")
    # An overlapping 64-bit window at every byte; each value lies within the window that it starts in.
    windows: np.ndarray = np.ndarray(len(packed), "<i8", packed + bytes(8), strides=1)
    starts = np.arange(count) * bits
    integers = (windows[starts >> 3] << (64 - bits - (starts & 7))) >> (64 - bits)
    # A nonsensical scale gives non-finite samples, and the chain drops and reports such a readout.
    with np.errstate(all="ignore"):
        values = integers.astype(np.float32) / np.float32(scale)
    return values.view(np.complex64).reshape(n_channels, n_samples)


def decode_zfp(blob: bytes | bytearray, n_channels: int, n_samples: int) -> np.ndarray:
    """Decompress a ZFP stream, with its full header, to complex64 (channel, sample)."""
    try:
        import zfpy
    except ImportError:
        raise MrdError(
            "ZFP-compressed readouts need the zfpy package: install psstream's zfp extra, or send them plain"
        ) from None
    # The library allocates by the header and reads without looking for the end, so both are made safe here.
    _check_zfp_header(blob, n_channels, n_samples)
    n_blocks = -(-n_channels // 4) * -(-n_samples // 2)
    padded = bytes(blob).ljust(2 * _ZFP_HEADER_BYTES + n_blocks * _ZFP_MOST_BLOCK_BITS // 8, b"\0")
    try:
        return zfpy.decompress_numpy(padded).view(np.complex64)
    except (ValueError, RuntimeError) as error:
        raise MrdError(f"a ZFP-compressed readout cannot be read: {error}") from None


def _check_zfp_header(blob: bytes | bytearray, n_channels: int, n_samples: int) -> None:
    """Check the bit fields after the magic: type and rank (4), width (24), height (24), mode (12 or 64)."""
    fields = int.from_bytes(blob[4:_ZFP_HEADER_BYTES], "little")
    shape = ((fields >> 28 & 0xFFFFFF) + 1, (fields >> 4 & 0xFFFFFF) + 1)
    if not blob.startswith(_ZFP_MAGIC) or fields & 0xF != _ZFP_FLOAT_2D:
        raise MrdError("a ZFP-compressed readout does not start with the header of a 2-D float field")
    if shape != (n_channels, 2 * n_samples):
        raise MrdError(f"a ZFP-compressed readout has shape {shape}, not {(n_channels, 2 * n_samples)}")
    if fields >> 52 & 0xFFF == _ZFP_LONG_MODE and fields >> 64 & 0x7FFF >= _ZFP_MOST_BLOCK_BITS:
        raise MrdError("a ZFP-compressed readout claims more bits a value than a float has")
