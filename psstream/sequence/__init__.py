"""Pulseq files: `write` makes psstream's own, and `read` describes a scan by any 2-D one.

Only `write` imports pypulseq, which takes seconds to load.
"""
