"""Reading a scan by the Pulseq file that was played."""
