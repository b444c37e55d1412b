"""The vertical test: do others' treatments predict outcomes? Start at `procedure`."""
