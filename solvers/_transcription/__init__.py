"""The numeric solver: direct transcription, trained with optax."""
