"""Which column of a table has which role: by its name, or else by its values."""
