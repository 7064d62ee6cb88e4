"""Spans of time, and the mapping from dates to numbers, for Python and the command line alike."""
