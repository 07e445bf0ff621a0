"""The small networks behind the learned prior, and the file of their weights."""
