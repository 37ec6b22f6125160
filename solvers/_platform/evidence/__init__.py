"""What past periods show, from totals or from the ranker's log."""
