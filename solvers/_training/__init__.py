"""Train a policy by gradient ascent: `objective`, then `ascent`, `feasibility` and `train`."""
