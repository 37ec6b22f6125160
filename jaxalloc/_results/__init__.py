"""What calibrations and trials find. Solvers make these records, and `_io` stores them."""
