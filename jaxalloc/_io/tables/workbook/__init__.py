"""Read spreadsheets."""
