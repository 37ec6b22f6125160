"""Followers per view as a level that drifts over time."""
