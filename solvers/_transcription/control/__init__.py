"""Transcription of a `ControlProblem`: collocation, its check by diffrax, and its solution."""
