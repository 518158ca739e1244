"""From a column's cells to text, numbers, ids, times and kinds."""
