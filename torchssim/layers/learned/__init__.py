"""Unrolled layers with weights of their own."""
