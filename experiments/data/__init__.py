"""The data that experiments simulate or load."""
