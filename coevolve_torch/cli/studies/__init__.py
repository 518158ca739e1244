"""The studies of the paper. Each writes its figure, and its numbers as a table."""
