"""Single shooting of a `ControlProblem` through diffrax, trained by an optax optimiser.

`weights` says what the optimiser moves, and `stages` what that earns. `training` runs the rounds,
and `optimality` tests where they have ended.
"""
