"""The method for many creators: differential dynamic programming, linear in their number."""
