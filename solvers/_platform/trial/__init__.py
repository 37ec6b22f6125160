"""A plan as a randomised trial: the holdout's design, and the estimate of the lift.

`design` draws the holdout by `assignment`. `evaluate` finds the period in a history (`reading`,
`window`, `observe`), estimates the plan's effects (`effect`), and combines them (`measure`).
"""
