"""The parts of ``experiment=train_prior``: its pictures, its two networks' tasks, and their optimizer."""
