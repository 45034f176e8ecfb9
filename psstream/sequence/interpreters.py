"""What is known of the vendors' Pulseq interpreters, for both writing and reading."""

GE_GAP_SECONDS = 117e-6
"""GE's interpreter waits this long after each segment, which starts at a label TRID (HarmonizedMRI/pge2)."""
GE_GAIN_DEFINITION = "pislquant"
"""How many readouts GE's interpreter sets its gain from. A file that defines it was written for GE."""
HASH_PARAMETER = "tSequenceVariant"
"""Where Siemens' interpreter puts the hash of the file that it plays."""
USUAL_SEGMENT = 1000
"""Siemens' interpreter may cut an ADC event with more samples, unless `MaxAdcSegmentLength` allows it."""
