"""The numeric solver: direct transcription, optimised by Newton's method or trained with optax."""
