import imagecodecs
import numpy as np
import PIL.Image
import PIL.ImageOps
import pytest
import tifffile
import torch

from torchssim.io import read_image, write_image

pytestmark = pytest.mark.host_only

COLOUR = np.random.default_rng(0).integers(256, size=(9, 13, 3), dtype=np.uint8)
GREY = COLOUR[..., 0]
DEEP = COLOUR.astype(np.uint16) * 256 + 7
ALPHA = np.dstack([COLOUR, GREY])
PALETTE = PIL.Image.fromarray(COLOUR).quantize(16)


def pillow(array, **options):
    return lambda path: PIL.Image.fromarray(array).save(path, **options)


def assert_reads(path, expected):
    pixels = read_image(path).pixels.permute(1, 2, 0).numpy()
    np.testing.assert_allclose(pixels, np.atleast_3d(expected), atol=1e-7)


@pytest.mark.parametrize(
    ("name", "write", "expected"),
    [
        ("grey.png", pillow(GREY), GREY / 255),
        ("mon été (2).PNG", pillow(COLOUR), COLOUR / 255),
        ("alpha.png", pillow(ALPHA), COLOUR / 255),
        ("grey alpha.png", pillow(ALPHA[..., :2]), GREY / 255),
        ("bits.png", pillow(GREY > 100), GREY > 100),
        ("palette.png", PALETTE.save, np.asarray(PALETTE.convert("RGB")) / 255),
        ("palette.tif", PALETTE.save, np.asarray(PALETTE.convert("RGB")) / 255),
        ("deep.png", pillow(DEEP[..., 0]), DEEP[..., 0] / 65535),
        ("deep colour.png", lambda path: path.write_bytes(imagecodecs.png_encode(DEEP)), DEEP / 65535),
        ("really a png.jpg", pillow(GREY, format="PNG"), GREY / 255),
        ("lzw.tif", pillow(COLOUR, compression="tiff_lzw"), COLOUR / 255),
        ("big-endian.tif", lambda path: tifffile.imwrite(path, DEEP, byteorder=">"), DEEP / 65535),
        ("float.tiff", lambda path: tifffile.imwrite(path, GREY.astype("f4") - 5), GREY - 5.0),
        ("inverted.tif", lambda path: tifffile.imwrite(path, GREY, photometric="miniswhite"), 1 - GREY / 255),
        ("fortran.npy", lambda path: np.save(path, np.asfortranarray(GREY / 3)), GREY / 3),
        ("channels first.npy", lambda path: np.save(path, COLOUR.transpose(2, 0, 1)[None]), COLOUR / 255),
    ],
)
def test_formats(tmp_path, name, write, expected):
    write(tmp_path / name)
    assert_reads(tmp_path / name, expected)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
def test_exif_orientation(tmp_path, orientation, suffix):
    path, exif = tmp_path / f"photo.{suffix}", PIL.Image.Exif()
    exif[274] = orientation
    PIL.Image.fromarray(COLOUR).save(path, exif=exif)
    with PIL.Image.open(path) as image:
        assert_reads(path, np.asarray(PIL.ImageOps.exif_transpose(image)) / 255)


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "npy"])
@pytest.mark.parametrize("share", [0.02, 0.6])
def test_a_truncated_file(tmp_path, suffix, share):
    path = tmp_path / f"cut.{suffix}"
    write_image(path, torch.rand(3, 40, 40))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=r"\Acannot read .*truncated.*\Z"):
        read_image(path)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: None, "no such file"),
        (lambda path: path.mkdir(), "is a directory"),
        (lambda path: path.touch(), "empty"),
        (lambda path: np.save(path, np.zeros((20, 30))), "30×20 pixels, and the limit is 500"),
        (lambda path: np.save(path, np.array([[0, 1], [np.nan, 0]])), "NaN.*row 1, column 0"),
        (lambda path: np.save(path, np.zeros((5, 6, 7))), "not one grey or colour image"),
        (lambda path: np.save(path, np.array([{}])), "Python objects"),
    ],
)
def test_refusals_name_the_cause(tmp_path, write, message):
    write(tmp_path / "image.npy")
    with pytest.raises(ValueError, match=message):
        read_image(tmp_path / "image.npy", max_pixels=500)


@pytest.mark.parametrize(("suffix", "tolerance"), [("npy", 0), ("png", 0.5 / 255)])
def test_round_trip(tmp_path, suffix, tolerance):
    pixels = torch.rand(3, 5, 7)
    write_image(tmp_path / f"image.{suffix}", pixels)
    assert (read_image(tmp_path / f"image.{suffix}").pixels - pixels).abs().max() <= tolerance
