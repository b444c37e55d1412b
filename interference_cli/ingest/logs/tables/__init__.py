"""Reading the log tables: their columns, their rows, and an account of those left out."""
