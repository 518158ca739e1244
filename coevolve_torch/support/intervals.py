"""The level of an interval, where it is not the user's to choose."""

Z95 = 1.959963984540054  # standard errors on either side, for a 95% interval
