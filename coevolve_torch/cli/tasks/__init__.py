"""One module for each task, with `perform(run)`.

That returns the `Subject` of its report, or None, and `Run.end` does the rest.
"""
