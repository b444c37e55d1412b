"""What the statistics work on: panels, their shards, and graphs."""
