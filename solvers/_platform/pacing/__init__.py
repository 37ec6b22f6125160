"""From a plan to the boosts of a ranker."""
