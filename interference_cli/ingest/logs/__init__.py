"""From an assignment log and events to a sharded panel. Start at `loading`."""
