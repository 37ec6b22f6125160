"""Run a policy on any problem with diffrax, with noise or without."""
