"""From edge lists, groups and traits to exposures. Start at `loading`."""
