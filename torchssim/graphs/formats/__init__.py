"""Readers and writers of the file formats for graphs and codes."""
