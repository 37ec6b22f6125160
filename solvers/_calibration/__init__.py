"""From a history of traffic and followers to a problem."""
