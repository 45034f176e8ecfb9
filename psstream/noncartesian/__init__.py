"""What spokes show of themselves: their angles, and the gradients' delays. It knows nothing of MRD."""
