"""Train a policy by gradient ascent: `objective`, `ascent`, `feasibility`, `train`, `verdict`."""
