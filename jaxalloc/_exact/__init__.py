"""Serve the highest score exactly, as the index solver and the rules that rank creators do."""
