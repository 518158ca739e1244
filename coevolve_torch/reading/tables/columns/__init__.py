"""Which column of a table has which role. `roles` goes by `names` first, and then by `guesses` from the values."""
