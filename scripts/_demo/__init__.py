"""The synthetic platform that `jaxalloc demo` runs."""
