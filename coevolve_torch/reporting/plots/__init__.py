"""The drawing of each figure, by subject. `reporting.figures` names the public ones."""
