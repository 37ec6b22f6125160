"""From analytics exports to one history of traffic and followers."""
