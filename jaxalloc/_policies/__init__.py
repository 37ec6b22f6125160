"""Rules that say who gets the traffic."""
