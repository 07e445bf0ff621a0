"""Readers and writers of users' files."""

from .images import Image, read_image, write_image

__all__ = ["Image", "read_image", "write_image"]
