"""Followers per view as a level that drifts over time. It is all in NumPy, and compiles nothing.

`smoothing` tracks each creator's rate at several half-lives, and `credibility` says how far the
counts bear each one out. `combination` weighs the result against the spreadsheet's rate, by the
panel's own past. `level` adds ranges and draws.
"""
