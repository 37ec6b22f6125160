"""How solvers start quickly, and how several processes share one run."""
