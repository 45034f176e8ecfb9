"""Additions to the model X = U·V. Each is one file, which wraps an encoding."""
