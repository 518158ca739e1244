"""Times, zones and units as people write them. `times` has the way in, for one value or for a column."""

from coevolve_torch.trace.dates.spellings import parse_zone
from coevolve_torch.trace.dates.times import parse_instant, parse_unit

__all__ = ["parse_instant", "parse_unit", "parse_zone"]
