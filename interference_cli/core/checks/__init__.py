"""Measurements of what else could have moved the effect. `workflows.verdicts` judges them."""
