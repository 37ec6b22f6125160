"""Run a plan as a randomised trial, and measure what it did."""
