"""The horizontal test: does the effect move between stages? Start at `procedure`."""
