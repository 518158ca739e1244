"""What several tasks do alike: read their inputs, fit, and write their outputs."""
