"""The limits on shares of traffic, and the prices that keep them."""
