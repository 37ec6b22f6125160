"""The command line: its commands, what they answer, and the report."""
