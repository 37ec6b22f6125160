"""Reading and writing: tables, histories and stored files. The model never imports this."""
