"""The statistics: arrays in, dataclasses out. Nothing here reads, writes or prints."""
