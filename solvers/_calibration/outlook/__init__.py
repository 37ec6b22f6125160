"""What a fit can promise: forecasts, backtests and the value of a plan."""
