"""Single times, zones and units as people give them."""

from coevolve_torch.reading.tables.cells.times import parse_instant, parse_unit, parse_zone

__all__ = ["parse_instant", "parse_unit", "parse_zone"]
