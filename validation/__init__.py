"""Checks of the numeric solver against the analytic one, and of the paper against both."""
