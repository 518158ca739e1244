"""From a trace to intensities and masses: integer plans, then torch."""
