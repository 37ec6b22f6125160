"""A control problem with the user's own dynamics, and its constraints."""
