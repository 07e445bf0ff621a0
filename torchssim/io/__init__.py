"""Readers and writers of users' files."""

from .audio import Audio, read_audio, write_audio
from .images import Image, read_image, write_image
from .libsvm import read_libsvm
from .tables import Table, read_table

__all__ = [
    "Audio",
    "Image",
    "Table",
    "read_audio",
    "read_image",
    "read_libsvm",
    "read_table",
    "write_audio",
    "write_image",
]
