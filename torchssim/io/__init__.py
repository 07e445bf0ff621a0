"""Readers and writers of users' files."""

from .audio import Audio, read_audio, write_audio
from .images import Image, Stack, read_image, read_stack, write_image
from .libsvm import read_libsvm
from .tables import Table, read_table

__all__ = [
    "Audio",
    "Image",
    "Stack",
    "Table",
    "read_audio",
    "read_image",
    "read_libsvm",
    "read_stack",
    "read_table",
    "write_audio",
    "write_image",
]
