"""One reader for every table."""
