"""Decodes and encodes sound with soundfile, and notices when libsndfile gives only a part of a file."""

import io
import re
from typing import Any, NamedTuple

import numpy as np
import soundfile

from ._riff import Refused, Wave, find_wave

_REMEDY = "convert it to a PCM or floating-point WAV file"
_MP3_START = rb"ID3|\xff[\xe2\xe3\xf2\xf3\xfa\xfb]"
_VOC_START = b"Creative Voice File\x1a"
_VOC_SOUND_BLOCKS = (1, 2, 9)
_VOC_SLACK_BYTES = 16  # a terminator, and the few bytes by which SoX miscounts its one block
# By a pattern for the first bytes, to name a file that libsndfile cannot open.
_SIGNATURES = {
    rb"fLaC": "FLAC",
    rb"OggS": "Ogg",
    _MP3_START: "MP3",
    rb"FORM": "AIFF",
    rb"....ftyp": "MP4 or M4A",
    rb"\xff[\xf1\xf9]": "AAC",
    rb"\x1a\x45\xdf\xa3": "WebM or Matroska",
    rb"\x30\x26\xb2\x75": "WMA",
    rb"#!AMR": "AMR",
    rb"caff": "CAF",
    rb"riff": "Wave64",
    _VOC_START: "VOC",
    rb"wvpk": "WavPack",
    rb"\x0b\x77": "AC-3",
}
_NOT_SOUND = {
    rb"\x1f\x8b|PK\x03\x04": "a compressed archive; unpack it",
    rb"version https://git-lfs": "a pointer of Git LFS; fetch the file with git lfs pull",
    rb"(?i)\s*<(!doctype html|html)": "a web page; download the file itself",
    rb"\x00\x05\x16\x07": "the metadata that macOS keeps for one; use the name without ._",
}
_FLAC_START = rb"fLaC[\x00\x80]\x00\x00\x22"
_UNKNOWN_AIFF_SIZE = 0x7E000000  # a program that writes to a pipe declares more than this
_UNKNOWN_LENGTH = 2**62
_LARGEST_ID3_TAG = 2**28 - 1
_MP3_PADDING_BYTES = 4096  # an encoder may add this much after the last sample
# The Vorbis encoder overflows the stack on a long write, and a failed read loses its whole block.
_BLOCK_FRAMES = 4096


class Decoded(NamedTuple):
    """The sound in a file.

    Attributes:
        frames: An array ``(time, channels)`` in float64.
        subtype: libsndfile's name for the encoding.
        warning: What is missing, to follow the file's name.
    """

    frames: Any
    sample_rate: int
    subtype: str
    warning: str | None


class _Stream(soundfile.SoundFile):
    def seekable(self) -> bool:
        """soundfile would seek after each block, which disturbs MP3 and fails in FLAC of unknown length."""
        return False


def decode(content: bytes) -> Decoded:
    """The sound in a file of any format. It raises :class:`Refused` if there is none to be had."""
    if not content:
        raise Refused("it is empty")
    untagged = content[_length_of_id3_tag(content) :]
    if wave := find_wave(untagged):
        return _decode_wave(untagged, wave)
    if content.startswith(b"\0") and re.match(_MP3_START, content.lstrip(b"\0")):
        content = content.lstrip(b"\0")
    if kind := _misread_kind(content):
        raise Refused(f"it is {kind}, which libsndfile would misread; {_REMEDY}")
    try:
        return _decode_file(_with_plain_wave64_header(content))
    except soundfile.LibsndfileError:
        for signature, name in _SIGNATURES.items():
            if re.match(signature, content, re.DOTALL):
                raise Refused(f"it is {name}, and cannot be decoded; {_REMEDY}") from None
        for signature, reason in _NOT_SOUND.items():
            if re.match(signature, content):
                raise Refused(f"it is not a WAV file, but {reason}") from None
        raise Refused("it is not a WAV file, nor FLAC, Ogg, MP3 or AIFF") from None


def encode(frames: Any, sample_rate: int, container: str, subtype: str) -> memoryview:
    """The content of a file for an array ``(time, channels)``. It raises :class:`Refused` if there is none."""
    content = io.BytesIO()
    num_channels = frames.shape[1]
    try:
        with soundfile.SoundFile(content, "w", sample_rate, num_channels, subtype, format=container) as sound:
            for start in range(0, len(frames), _BLOCK_FRAMES):
                sound.write(frames[start : start + _BLOCK_FRAMES])
    except soundfile.LibsndfileError as error:
        raise Refused(
            f"its format does not take {num_channels} channels at {sample_rate} Hz, as WAV does "
            f"(libsndfile: {error.error_string})"
        ) from None
    return content.getbuffer()


def _misread_kind(content: bytes) -> str | None:
    """The kind of file, if libsndfile would give wrong samples for it and no error."""
    if content.startswith(_VOC_START) and _voc_has_several_blocks(content):
        return "a VOC file of several blocks, as ffmpeg writes"
    if re.match(rb"FORM....(8SVX|16SV)", content, re.DOTALL):
        header = content.partition(b"BODY")[0]
        if b"CHAN\0\0\0\x04\0\0\0\x06" in header:
            return "a stereo IFF file, with one channel after the other"
    return None


def _voc_has_several_blocks(content: bytes) -> bool:
    """Whether more follows the first block of sound. libsndfile takes the headers of later blocks for samples."""
    position = int.from_bytes(content[20:22], "little")
    while position < len(content):
        kind = content[position]
        position += 4 + int.from_bytes(content[position + 1 : position + 4], "little")
        if kind in _VOC_SOUND_BLOCKS:
            return len(content) - position > _VOC_SLACK_BYTES
    return False


def _with_plain_wave64_header(content: bytes) -> bytes:
    """Moves the encoding of an extensible Wave64 header into its format tag. libsndfile would assume integers."""
    if not (content.startswith(b"riff") and content[40:44] == b"fmt " and content[64:66] == b"\xfe\xff"):
        return content
    return content[:64] + content[88:90] + content[66:]


def _decode_wave(content: bytes, wave: Wave) -> Decoded:
    size = len(wave.data)
    warning = None
    if size < wave.declared_size:
        warning = f"is cut short: it has {size} of {wave.declared_size} bytes of sound"
    elif wave.num_stray_bytes:
        warning = (
            f"has {wave.num_stray_bytes} bytes after the {size} that its header declares as sound, and they are not "
            "read. Either files were joined, or the recorder stopped before it had finished the header"
        )
    if wave.is_compressed:
        try:
            return _decode_file(content)._replace(warning=warning)
        except soundfile.LibsndfileError:
            raise Refused(f"its encoding is {wave.encoding}; {_REMEDY}") from None
    # As one channel at any rate, since libsndfile has limits on both.
    whole_frames = io.BytesIO(wave.data[: size - size % wave.frame_size])
    values, _ = soundfile.read(
        whole_frames, format="RAW", subtype=wave.encoding, endian=wave.endian, channels=1, samplerate=1
    )
    return Decoded(values.reshape(-1, wave.num_channels), wave.sample_rate, wave.encoding, warning)


def _decode_file(content: bytes, padding: int = 0) -> Decoded:
    """A whole file, behind an empty ID3 tag of ``padding`` bytes if that is not 0."""
    source = io.BytesIO(_empty_id3_tag(padding) + content if padding else content)
    with _Stream(source) as sound:
        frames, is_broken = _read_blocks(sound)
        rest = source.read()
        is_mp3 = sound.format == "MP3"
        is_estimate = is_mp3 and not re.search(rb"\x00{4}(Xing|Info)\x00\x00\x00", content)
        goes_on = is_mp3 and len(rest) > _MP3_PADDING_BYTES and re.match(_MP3_START, rest)
        # Without a header, libsndfile estimates the length from the file's size and the first bit rate, and stops
        # there. Padding raises the estimate.
        if is_estimate and len(frames) == sound.frames and padding < _LARGEST_ID3_TAG:
            return _decode_file(content, min(4 * padding + len(content), _LARGEST_ID3_TAG))
        seconds = len(frames) / sound.samplerate
        warning = None
        if goes_on or _count_streams(content, sound.format) > 1:
            warning = f"holds more than one stream, and only {seconds:.3f} s are read; {_REMEDY}"
        elif is_broken or (not is_estimate and _ends_early(sound, len(frames))):
            warning = f"is cut short: it ends after {seconds:.3f} s"
        return Decoded(frames, sound.samplerate, sound.subtype, warning)


def _read_blocks(sound: _Stream) -> tuple[Any, bool]:
    """The frames up to the end or to the first damage, and whether there was damage."""
    blocks = [np.empty((0, sound.channels))]
    remaining = sound.frames
    try:
        while len(block := sound.read(min(remaining, _BLOCK_FRAMES), always_2d=True)):
            blocks.append(block)
            remaining -= len(block)
    except soundfile.LibsndfileError:
        if len(blocks) == 1:
            raise
        return np.concatenate(blocks), True
    return np.concatenate(blocks), False


def _ends_early(sound: _Stream, num_frames: int) -> bool:
    """For Ogg and AIFF, libsndfile corrects the length, and says so only in its log."""
    sizes = re.search(r"SSND : (\d+) \(should be (\d+)\)", sound.extra_info)
    return (
        num_frames < sound.frames < _UNKNOWN_LENGTH
        or "lacks an end-of-stream bit" in sound.extra_info
        or (sizes is not None and int(sizes[2]) < int(sizes[1]) < _UNKNOWN_AIFF_SIZE)
    )


def _count_streams(content: bytes, container: str) -> int:
    if container == "FLAC":
        return len(re.findall(_FLAC_START, content))
    return content.count(b"OggS\x00\x02") if container == "OGG" else 1


def _length_of_id3_tag(content: bytes) -> int:
    """The bytes in the ID3 tag that starts a file; 0 without one."""
    if not content.startswith(b"ID3") or len(content) < 10:
        return 0
    return 10 + sum(byte << shift for byte, shift in zip(content[6:10], (21, 14, 7, 0), strict=True))


def _empty_id3_tag(size: int) -> bytes:
    seven_bits_a_byte = bytes(size >> shift & 127 for shift in (21, 14, 7, 0))
    return b"ID3\x03\x00\x00" + seven_bits_a_byte + bytes(size)
