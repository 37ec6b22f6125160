"""What a fit can promise.

`forecast` gives followers with a range. `backtest` scores past forecasts, `past_plans` scores the
plans that they would have led to, and `traces` keeps them for a plot. `decision` carries the
fit's uncertainty to the value of a plan.
"""
