"""Streaming partial separable reconstruction of free-running cardiac MRI."""

from psstream.api import Reconstruction, reconstruct, reconstruct_file, reconstruct_stream

__all__ = ["Reconstruction", "reconstruct", "reconstruct_file", "reconstruct_stream"]
__version__ = "0.1.0"
