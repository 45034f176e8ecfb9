"""Streaming partial separable reconstruction of free-running cardiac MRI."""

__version__ = "0.1.0"
