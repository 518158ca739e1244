"""One module for each task. Each has `perform(run)`."""
