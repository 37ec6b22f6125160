"""What a command found, as records and in words, for the terminal and for the report."""
