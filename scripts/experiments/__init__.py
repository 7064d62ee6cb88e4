"""What scripts/train.py runs: the paper's experiments, and training on a table of your own."""
