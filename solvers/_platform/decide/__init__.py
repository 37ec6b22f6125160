"""The next plan: what a view is worth, the limits, the random test and the promise."""
