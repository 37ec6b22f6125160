"""Transcription of a `Problem`: its model on a mesh, its solution and its upper bound."""
