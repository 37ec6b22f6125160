"""The transcription of a `ControlProblem`: Radau collocation and an interior-point method."""
