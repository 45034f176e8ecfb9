"""Chains of gadgets: their interface, the items they pass, their settings, and running them."""

from psstream.pipeline.chain import Chain, Link
from psstream.pipeline.errors import ConfigError, GadgetError, ScanAbortedError
from psstream.pipeline.gadget import Gadget, Scan
from psstream.pipeline.items import (
    OUTPUT_KINDS,
    Navigator,
    NoiseReadout,
    Notice,
    Output,
    OutputKind,
    Pictures,
    Readout,
    Received,
    SeriesKey,
    Stamp,
)
from psstream.pipeline.noise import Noise, NoiseStore
from psstream.pipeline.registry import Chains, find_chains
from psstream.pipeline.report import Latency, ScanReport, ScanStatus
from psstream.pipeline.run import ChainRun
from psstream.pipeline.settings import Setting, Settings, json_parameters

__all__ = [
    "OUTPUT_KINDS",
    "Chain",
    "ChainRun",
    "Chains",
    "ConfigError",
    "Gadget",
    "GadgetError",
    "Latency",
    "Link",
    "Navigator",
    "Noise",
    "NoiseReadout",
    "NoiseStore",
    "Notice",
    "Output",
    "OutputKind",
    "Pictures",
    "Readout",
    "Received",
    "Scan",
    "ScanAbortedError",
    "ScanReport",
    "ScanStatus",
    "SeriesKey",
    "Setting",
    "Settings",
    "Stamp",
    "find_chains",
    "json_parameters",
]
