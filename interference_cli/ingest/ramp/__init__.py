"""From tables of long rows to a sharded panel. Start at `loading`."""
