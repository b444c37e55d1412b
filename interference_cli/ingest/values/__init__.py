"""From a table's cells to ids, numbers and labels."""
