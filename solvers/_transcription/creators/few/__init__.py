"""The method for few creators: an interior-point method, which also reorders launches."""
