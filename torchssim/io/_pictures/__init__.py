"""The file formats of pictures. Each module reads its own, and returns the means to write a result like it."""
