"""The report's words and figures, with a file for each subject."""
