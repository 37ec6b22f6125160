"""The ranker's log: a row for each candidate of each request."""
