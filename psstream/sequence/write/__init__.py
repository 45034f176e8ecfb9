"""Writing psstream's own Pulseq sequence."""
