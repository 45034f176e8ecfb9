"""Compiled code for the Φ operator and conjugate gradients, vectorised across image columns."""
