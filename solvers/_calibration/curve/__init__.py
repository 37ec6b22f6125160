"""One fixed Bass curve a creator, fitted as a hierarchical model."""
