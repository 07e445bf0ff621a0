"""Sound files, against SciPy, the standard library and files put together byte by byte."""

import struct
import warnings
import wave

import numpy as np
import pytest
import scipy.io.wavfile
import soundfile
import torch
from oracles import array, close

from torchssim.io.audio import read_audio, write_audio

pytestmark = pytest.mark.host_only

SOUND = struct.pack("<4h", 0, 16384, -32768, 8192)
VALUES = [0, 0.5, -1, 0.25]


def chunk(name, body, size=None, order="<", padded=True):
    return (
        name
        + struct.pack(f"{order}I", len(body) if size is None else size)
        + body
        + b"\0" * (len(body) % 2 * padded)
    )


def header(code=1, channels=1, bits=16, rate=8000, order="<", extension=b""):
    frame = channels * bits // 8
    return chunk(
        b"fmt ",
        struct.pack(f"{order}HHIIHH", code, channels, rate, rate * frame, frame, bits) + extension,
        order=order,
    )


def riff(*chunks, magic=b"RIFF", size=None, order="<"):
    return chunk(magic, b"WAVE" + b"".join(chunks), size, order, padded=False)


def extensible(code, bits):
    guid = struct.pack("<I", code) + bytes.fromhex("00001000800000aa00389b71")
    return header(0xFFFE, bits=bits, extension=struct.pack("<HHI", 22, bits, 4) + guid)


@pytest.fixture
def file(tmp_path):
    return tmp_path / "écho [1].wav"


@pytest.mark.parametrize("channels", [1, 2, 6])
@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_integers_of_every_size(file, width, channels):
    full = 2 ** (8 * width - 1)
    values = torch.randint(-full, full, (11, channels))
    values[0], values[1] = -full, full - 1
    stored = (values + 128 * (width == 1)).flatten().tolist()
    with wave.open(str(file), "wb") as writer:
        writer.setparams((channels, width, 44100, 0, "NONE", ""))
        writer.writeframes(b"".join(v.to_bytes(width, "little", signed=width > 1) for v in stored))
    audio = read_audio(file)
    close(audio.samples, values.T / full, 0)
    assert (audio.sample_rate, audio.bits) == (44100, 8 * width)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_floats_are_kept_as_they_are(file, dtype):
    values = array(3 * torch.randn(9, 2)).astype(dtype)
    scipy.io.wavfile.write(file, 16000, values)
    audio = read_audio(file)
    close(audio.samples, values.T, 0)
    assert audio.bits is None


@pytest.mark.parametrize(("code", "name"), [(6, "alaw2lin"), (7, "ulaw2lin")])
def test_telephone_encodings(file, code, name):
    file.write_bytes(riff(header(code, bits=8), chunk(b"data", bytes(range(256)))))
    samples = read_audio(file).samples[0] * 2**15
    assert samples.max() == -samples.min() == {6: 32256, 7: 32124}[code]
    with warnings.catch_warnings(action="ignore"):
        audioop = pytest.importorskip("audioop")
    close(samples, np.frombuffer(getattr(audioop, name)(bytes(range(256)), 2), np.int16).copy(), 0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "content",
    [
        riff(chunk(b"JUNK", b"odd"), header(), chunk(b"data", SOUND), chunk(b"LIST", b"INFO")),
        riff(header(), chunk(b"LIST", b"odd", padded=False), chunk(b"data", SOUND)),
        riff(chunk(b"data", SOUND), header()),
        riff(header(), chunk(b"data", SOUND)) + b"TAG" + bytes(125),
        riff(header(), chunk(b"data", SOUND, 0xFFFFFFFF), size=0xFFFFFFFF),
        riff(header(), chunk(b"data", SOUND, 0), size=36),
        riff(header(), chunk(b"data", SOUND), magic=b"BW64"),
        riff(
            chunk(b"fmt ", struct.pack("<HHIIHH", 1, 1, 8000, 32000, 4, 24)),
            chunk(b"data", struct.pack("<4i", *(int(value * 2**31) for value in VALUES))),
        ),
        riff(extensible(1, 16), chunk(b"data", SOUND)),
        riff(extensible(3, 32), chunk(b"data", struct.pack("<4f", *VALUES))),
        riff(
            header(order=">"),
            chunk(b"data", struct.pack(">4h", 0, 16384, -32768, 8192), order=">"),
            magic=b"RIFX",
            order=">",
        ),
        riff(
            chunk(b"ds64", struct.pack("<QQQI", 0, 8, 4, 0)),
            header(),
            chunk(b"data", SOUND, 0xFFFFFFFF),
            chunk(b"LIST", b"INFO"),
            magic=b"RF64",
            size=0xFFFFFFFF,
        ),
        b"ID3\3\0\0\0\0\1\0" + bytes(128) + riff(header(), chunk(b"data", SOUND)),
        riff(header(), chunk(b"data", SOUND, 0x7FFF0000), chunk(b"LIST", b"INFO"), size=0x7FFF0024),
        riff(header(), chunk(b"data", SOUND), chunk(b"id3 ", 200 * b"x")),
        riff(header(), chunk(b"data", SOUND)) + bytes(4096),
        riff(
            header(0xFFFE, order=">", extension=struct.pack(">HHIH14x", 22, 16, 4, 1)),
            chunk(b"data", struct.pack(">4h", 0, 16384, -32768, 8192), order=">"),
            magic=b"RIFX",
            order=">",
        ),
    ],
    ids=[
        "metadata",
        "unpadded",
        "data_first",
        "tag",
        "piped",
        "unfinished",
        "bw64",
        "24_bits_in_32",
        "extensible",
        "ext_float",
        "rifx",
        "rf64",
        "id3_first",
        "piped_with_tags",
        "long_last_chunk",
        "padded_to_a_block",
        "extensible_rifx",
    ],
)
def test_headers_as_programs_write_them(file, content):
    file.write_bytes(content)
    close(read_audio(file).samples, [VALUES], 0)


@pytest.mark.parametrize(
    "rest", [20 * SOUND, riff(header(), chunk(b"data", 20 * SOUND))], ids=["stale", "joined"]
)
def test_sound_beyond_the_header_is_not_dropped_in_silence(file, rest):
    file.write_bytes(riff(header(), chunk(b"data", SOUND)) + rest)
    with pytest.warns(UserWarning, match=f"has {len(rest)} bytes after the 8 that its header declares"):
        close(read_audio(file).samples, [VALUES], 0)


def test_a_file_cut_short_gives_its_whole_frames(file):
    file.write_bytes(riff(header(channels=2), chunk(b"data", SOUND))[:-1])
    with pytest.warns(UserWarning, match="cut short: it has 7 of 8 bytes"):
        close(read_audio(file).samples, [[0], [0.5]], 0)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "no such file"),
        (b"", "it is empty"),
        (b"time,value\n0,1\n", "not a WAV file"),
        (b"fLaC" + bytes(40), "it is FLAC, and cannot be decoded; convert it"),
        (b"\0\0\0\x1cftypM4A " + bytes(40), "it is MP4 or M4A.*convert it"),
        (b"caff" + bytes(40), "it is CAF.*convert it"),
        (b"PK\3\4" + bytes(40), "a compressed archive; unpack it"),
        (b"version https://git-lfs.github.com/spec/v1", "Git LFS"),
        (b"<!DOCTYPE html>", "a web page"),
        (riff(header(bits=64), chunk(b"data", SOUND)), "64-bit PCM; convert it"),
        (riff(header()), "no data chunk"),
        (riff(chunk(b"data", SOUND)), "no format chunk"),
        (riff(header(), chunk(b"data", b""), chunk(b"LIST", b"INFO")), "no samples"),
        (riff(header(0x11), chunk(b"data", SOUND)), "IMA ADPCM; convert it"),
        (riff(header(channels=0), chunk(b"data", SOUND)), "0 channels"),
        (riff(header(rate=0), chunk(b"data", SOUND)), "0 Hz"),
        (
            riff(
                header(3, 2, 32, rate=4), chunk(b"data", struct.pack("<8f", 0, 0, 0, 0, 0, np.nan, np.inf, 0))
            ),
            r"2 NaN or infinite samples, the first at sample 2 \(0.500 s\) of channel 1",
        ),
    ],
    ids=lambda value: value[:16] if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_named(file, content, message):
    if content is not None:
        file.write_bytes(content)
    with pytest.raises(ValueError, match=f"cannot read .*écho.*{message}"):
        read_audio(file)


@pytest.mark.filterwarnings("ignore:.*cut short")
def test_a_damaged_file_is_read_or_refused(file):
    whole = riff(extensible(1, 16), chunk(b"LIST", b"INFO"), chunk(b"data", 4 * SOUND))
    for _ in range(400):
        content = bytearray(whole[: int(torch.randint(20, 2 * len(whole), ()))])
        content[int(torch.randint(len(content), ()))] = int(torch.randint(256, ()))
        file.write_bytes(content)
        try:
            assert read_audio(file).samples.isfinite().all()
        except ValueError as error:
            assert str(error).startswith("cannot read")


@pytest.mark.filterwarnings("ignore:Chunk .* not understood")  # the peaks of a floating-point file
@pytest.mark.parametrize("bits", [8, 16, 24, 32, None])
@pytest.mark.parametrize("shape", [(21,), (2, 21)])
def test_what_is_written_is_read_back_by_scipy_too(file, bits, shape):
    samples = 1.9 * torch.rand(shape) - 0.95
    write_audio(file, samples.requires_grad_(), 22050, bits)
    audio, (rate, stored) = read_audio(file), scipy.io.wavfile.read(file)
    assert (audio.samples - samples).abs().max() <= 2.0 ** -(bits or 24)
    full = {8: 128, 16: 2**15, None: 1}.get(bits, 2**31)
    close(audio.samples.reshape(shape), stored.T / full - (bits == 8), 0)
    assert rate == audio.sample_rate == 22050 and audio.bits == bits


def test_clipping_warns_and_does_not_wrap(file):
    with pytest.warns(UserWarning, match="2 samples beyond ±1 are clipped"):
        write_audio(file, torch.tensor([2.0, 1.0, -3.0]), 8000, 32)
    close(read_audio(file).samples, [[1, 1, -1]], 1e-9)


@pytest.mark.parametrize(
    ("samples", "bits", "message"),
    [
        (np.array([0, np.nan]), 16, r"finite.*index \(1,\)"),
        (np.zeros((5000, 2)), 16, r"\(channels, time\)"),
        (np.zeros(4, np.int16), 16, "floating-point"),
        (np.zeros(4), 12, "bits must be"),
    ],
)
def test_a_refused_write_leaves_the_file_alone(file, samples, bits, message):
    file.write_bytes(b"precious")
    with pytest.raises(ValueError, match=message):
        write_audio(file, samples, 8000, bits)
    assert file.read_bytes() == b"precious"


def chord(length, rate=16000):
    """Two channels that differ, and that a lossy encoder keeps well."""
    times = torch.arange(length).double() / rate
    return 0.4 * (2 * torch.pi * torch.tensor([[440.0], [1000.0]]) * times).sin()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("suffix", "start", "bits", "tolerance"),
    [
        (".flac", b"fLaC", 16, 2**-16),
        (".FLAC", b"fLaC", 24, 2**-24),
        (".aiff", b"FORM", 8, 2**-8),
        (".ogg", b"OggS", None, 0.02),
        (".opus", b"OggS", None, 0.02),
        (".mp3", b"\xff", None, 0.02),
        (".take2", b"RIFF", 16, 2**-16),
    ],
)
def test_the_name_chooses_what_is_written_and_the_content_what_is_read(file, suffix, start, bits, tolerance):
    samples = chord(20_000)
    write_audio(file.with_suffix(suffix), samples, 16000, bits or 16)
    audio = read_audio(file.with_suffix(suffix).rename(file))
    assert file.read_bytes().startswith(start)
    assert (audio.samples.shape, audio.sample_rate, audio.bits) == ((2, 20_000), 16000, bits)
    assert (audio.samples - samples).square().mean().sqrt() < tolerance


@pytest.mark.parametrize("subtype", ["IMA_ADPCM", "MS_ADPCM"])
def test_compressed_wav_files(file, subtype):
    soundfile.write(file, array(chord(5000).T), 16000, subtype)
    audio = read_audio(file)
    assert (audio.samples[:, :5000] - chord(5000)).std() < 0.02 and audio.bits == 16


@pytest.mark.parametrize("suffix", [".flac", ".ogg", ".mp3", ".aiff"])
def test_every_format_warns_when_it_is_cut_short(file, suffix):
    file = file.with_suffix(suffix)
    write_audio(file, 0.1 * torch.randn(60_000), 16000)
    whole = read_audio(file).samples
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 2 // 3])
    with pytest.warns(UserWarning, match="is cut short"):
        part = read_audio(file).samples
    assert 20_000 < part.shape[-1] < 45_000
    close(part, whole[:, : part.shape[-1]], 1e-6)


@pytest.mark.parametrize("suffix", [".ogg", ".mp3", ".flac"])
def test_joined_files_are_not_shortened_in_silence(file, suffix):
    file = file.with_suffix(suffix)
    write_audio(file, 0.1 * torch.randn(32_000), 16000)
    file.write_bytes(2 * file.read_bytes())
    with pytest.warns(UserWarning, match="more than one stream, and only 2.000 s are read"):
        read_audio(file)


@pytest.mark.filterwarnings("error")
def test_aiff_from_a_pipe_is_not_taken_as_cut_short(file):
    file = file.with_suffix(".aiff")
    write_audio(file, chord(1000), 16000)
    before, name, after = file.read_bytes().partition(b"SSND")
    file.write_bytes(before + name + struct.pack(">I", 0x7F000008) + after[4:])
    close(read_audio(file).samples, chord(1000), 2**-15)


def test_an_mp3_may_start_with_zeros(file):
    file = file.with_suffix(".mp3")
    write_audio(file, chord(10_000), 16000)
    whole = read_audio(file).samples
    file.write_bytes(bytes(500) + file.read_bytes())
    close(read_audio(file).samples, whole, 0)


@pytest.mark.filterwarnings("error")
def test_flac_from_a_pipe_or_with_a_tag_is_read_whole(file):
    file = file.with_suffix(".flac")
    write_audio(file, chord(10_000), 16000)
    content = file.read_bytes()
    for variant in (content[:22] + bytes(4) + content[26:], content + b"TAG" + bytes(125)):
        file.write_bytes(variant)
        close(read_audio(file).samples, chord(10_000), 2**-15)


@pytest.mark.filterwarnings("error")
def test_an_mp3_of_variable_rate_without_a_header_is_read_whole(file):
    """It starts at a high bit rate, from which libsndfile would expect a far shorter sound."""
    file = file.with_suffix(".mp3")
    write_audio(file, torch.cat([0.2 * torch.randn(4000), torch.zeros(60_000)]), 16000)
    content = file.read_bytes()
    file.write_bytes(content[content.index(content[:2], 200) :])
    assert soundfile.info(file).frames < 40_000
    assert 64_000 <= read_audio(file).samples.shape[-1] < 66_000


@pytest.mark.parametrize(
    ("suffix", "num_channels", "rate", "bits", "message"),
    [
        (".flac", 1, 8000, None, "bits must be 8 or 16 or 24 for a .flac file"),
        (".mp3", 1, 8000, 24, "bits must be 16 or None"),
        (".mp3", 3, 8000, 16, "does not take 3 channels"),
        (".opus", 1, 44100, 16, "at 44100 Hz"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(file, suffix, num_channels, rate, bits, message):
    file = file.with_suffix(suffix)
    file.write_bytes(b"precious")
    with pytest.raises(ValueError, match=message):
        write_audio(file, torch.zeros(num_channels, 100), rate, bits)
    assert file.read_bytes() == b"precious"


def voc(*blocks):
    """16-bit samples at 8 kHz. Each block after the first continues it."""
    bodies = [struct.pack("<IBBH4x", 8000, 16, 1, 4) + blocks[0], *blocks[1:]]
    kinds = [9] + [2] * len(blocks[1:])
    packed = [
        struct.pack("<I", len(body) << 8 | kind) + body for kind, body in zip(kinds, bodies, strict=True)
    ]
    return b"Creative Voice File\x1a" + struct.pack("<3H", 26, 0x114, 0x111F) + b"".join(packed) + b"\0"


def test_a_voc_file_is_read_unless_block_headers_would_become_samples(file):
    file.write_bytes(voc(SOUND * 8))
    close(read_audio(file).samples[0], VALUES * 8)
    file.write_bytes(voc(SOUND * 8, SOUND * 8))
    with pytest.raises(ValueError, match="VOC file of several blocks"):
        read_audio(file)


def test_a_stereo_iff_file_is_not_read_as_interleaved(file):
    parts = {
        b"VHDR": struct.pack(">3IHBBI", 4, 0, 0, 8000, 1, 0, 1 << 16),
        b"CHAN": struct.pack(">I", 6),
        b"BODY": bytes(8),
    }
    body = b"".join(chunk(name, part, order=">") for name, part in parts.items())
    file.write_bytes(chunk(b"FORM", b"8SVX" + body, order=">"))
    with pytest.raises(ValueError, match="stereo IFF"):
        read_audio(file)


@pytest.mark.parametrize(("code", "bits", "sound"), [(3, 32, struct.pack("<4f", *VALUES)), (1, 16, SOUND)])
def test_an_extensible_wave64_header_names_the_encoding(file, code, bits, sound):
    def long_chunk(name, body, guid="f3acd3118cd100c04f8edb8a"):
        return name + bytes.fromhex(guid) + struct.pack("<Q", 24 + len(body)) + body

    body = (
        long_chunk(b"wave", b"")[:16]
        + long_chunk(b"fmt ", extensible(code, bits)[8:])
        + long_chunk(b"data", sound)
    )
    file.write_bytes(long_chunk(b"riff", body, "2e91cf11a5d628db04c10000"))
    close(read_audio(file).samples[0], VALUES)
