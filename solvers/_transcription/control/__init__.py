"""Transcription of a `ControlProblem`, by collocation or by shooting, and its check by diffrax."""
