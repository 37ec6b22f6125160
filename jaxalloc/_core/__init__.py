"""What every part shares: errors, statuses, the interface of a problem, numerics and printing."""
