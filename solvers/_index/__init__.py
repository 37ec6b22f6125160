"""The exact solver: the Gittins index policy."""
