"""Followers per view as a level that drifts over time. It is all in NumPy, and compiles nothing.

`smoothing` tracks each creator's rate at several half-lives. `weights` combines them into one
level, chosen by the plans that it would have led to. `level` adds its ranges and draws.
"""
