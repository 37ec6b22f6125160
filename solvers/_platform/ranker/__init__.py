"""What a ranker shows for a log's requests, under any boosts."""
