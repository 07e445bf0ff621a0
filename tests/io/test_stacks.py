"""Files with more than a grey or RGB plane, and results in their own formats."""

import h5py
import imagecodecs
import numpy as np
import PIL.Image
import pytest
import scipy.io
import tifffile
import torch
from astropy.io import fits
from astropy.wcs import WCS

from torchssim.io import read_stack

pytestmark = pytest.mark.host_only

COUNTS = np.random.default_rng(0).integers(60_000, size=(2, 4, 5, 9, 13), dtype=np.uint16)  # TCZYX
PLANE = COUNTS[0, 0, 0]


def tiff(array, **options):
    return lambda path: tifffile.imwrite(path, array, **options)


def matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["psf"] = PLANE.T.astype(float)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


FILES = {
    "two.tif": (tiff(COUNTS[0, :2, 0], photometric="minisblack"), COUNTS[:1, :2, :1] / 65535),
    "four.tif": (tiff(COUNTS[0, :, 0].transpose(1, 2, 0)), COUNTS[:1, :, :1] / 65535),
    "three slices.tif": (tiff(COUNTS[0, 0, :3], photometric="minisblack"), COUNTS[:1, :1, :3] / 65535),
    "imagej.tif": (tiff(COUNTS.swapaxes(1, 2), imagej=True, metadata={"axes": "TZCYX"}), COUNTS / 65535),
    "a.ome.tif": (tiff(COUNTS[0], ome=True, metadata={"axes": "CZYX"}), COUNTS[:1] / 65535),
    "deep.ppm": (
        lambda path: path.write_bytes(
            b"P6\n# c\n13 9\n65535\n" + COUNTS[0, :3, 0].transpose(1, 2, 0).astype(">u2").tobytes()
        ),
        COUNTS[:1, :3, :1] / 65535,
    ),
    "deep.png": (
        lambda path: path.write_bytes(imagecodecs.png_encode(COUNTS[0, :3, 0].transpose(1, 2, 0).copy())),
        COUNTS[:1, :3, :1] / 65535,
    ),
    "stack.npy": (lambda path: np.save(path, COUNTS[0, 0] / 7), COUNTS[:1, :1] / 7),
    "cube.fits": (lambda path: fits.writeto(path, COUNTS[0, 0, :3]), COUNTS[:1, :1, :3]),
    "packed.fits.gz": (lambda path: fits.writeto(path, PLANE / 2), COUNTS[:1, :1, :1] / 2),
    "stack.mat": (
        lambda path: scipy.io.savemat(path, {"n": 3, "f": 1.0 * COUNTS[0, 0].transpose(1, 2, 0)}),
        COUNTS[:1, :1],
    ),
    "new.mat": (matlab_73, COUNTS[:1, :1, :1]),
    "plain.txt": (lambda path: np.savetxt(path, PLANE, header="a PSF"), COUNTS[:1, :1, :1]),
    "german.csv": (
        lambda path: path.write_text(
            "\r\n".join(";".join(f"{v},5" for v in row) for row in PLANE), "utf-8-sig"
        ),
        COUNTS[:1, :1, :1] + 0.5,
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_is_read_whole_and_written_alike(tmp_path, name):
    write, expected = FILES[name]
    write(tmp_path / name)
    stack = read_stack(tmp_path / name)
    np.testing.assert_allclose(stack.pixels, expected)
    assert stack.is_rgb == name.startswith("deep")
    stack.write(result := tmp_path / f"result{stack.suffix}", stack.pixels.flip(-1))
    np.testing.assert_allclose(read_stack(result).pixels, expected[..., ::-1])


def test_pixel_sizes_are_kept(tmp_path):
    metadata = {"axes": "ZYX", "spacing": 0.3, "unit": "um"}
    tifffile.imwrite(tmp_path / "a.tif", COUNTS[0, 0], imagej=True, resolution=(8, 10), metadata=metadata)
    tifffile.imwrite(
        tmp_path / "b.tif", COUNTS[0, 0], ome=True, metadata={"axes": "ZYX", "PhysicalSizeX": 0.2}
    )
    PIL.Image.fromarray(PLANE).save(tmp_path / "c.png", dpi=(300, 300))
    for name in ("a.tif", "b.tif", "c.png"):
        stack = read_stack(tmp_path / name)
        stack.write(tmp_path / f"fine {name}", stack.pixels.repeat(1, 1, 1, 2, 2))
    with tifffile.TiffFile(tmp_path / "fine a.tif") as file:
        assert metadata.items() - {("axes", "ZYX")} <= file.imagej_metadata.items()
        assert file.pages[0].resolution == (16, 20) and file.series[0].dtype == np.uint16
    with tifffile.TiffFile(tmp_path / "fine b.tif") as file:
        assert 'PhysicalSizeX="0.1"' in file.ome_metadata
    assert PIL.Image.open(tmp_path / "fine c.png").info["dpi"] == pytest.approx((600, 600), abs=0.1)


def test_world_coordinates_follow_finer_pixels(tmp_path):
    world = WCS(
        {
            "CTYPE1": "RA---TAN",
            "CTYPE2": "DEC--TAN",
            "CRPIX1": 3,
            "CRVAL2": 20,
            "CDELT1": -0.01,
            "CDELT2": 0.01,
        }
    )
    science = fits.ImageHDU(PLANE.astype("f4"), world.to_header(), "SCI")
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(PLANE[:4]), science]).writeto(tmp_path / "a.fits")
    assert "HDU 1 is used" in read_stack(tmp_path / "a.fits").notes[0]
    stack = read_stack(tmp_path / "a.fits[sci]")
    stack.write(tmp_path / "b.fits", stack.pixels.repeat(1, 1, 1, 3, 3))
    finer = WCS(fits.getheader(tmp_path / "b.fits", "SCI"))
    np.testing.assert_allclose(
        finer.pixel_to_world_values(3 * 7 + 1, 3 * 2 + 1), world.pixel_to_world_values(7, 2)
    )


def test_integers_are_clipped_and_not_wrapped(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", PLANE)
    read_stack(tmp_path / "a.tif").write(tmp_path / "b.tif", torch.linspace(-1, 2, 13).expand(1, 1, 1, 9, 13))
    assert tifffile.imread(tmp_path / "b.tif")[0, [0, 6, 12]].tolist() == [0, 32768, 65535]


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("a.dng", tiff(PLANE, extratags=[(50706, "B", 4, (1, 4, 0, 0))]), "raw file"),
        ("a.mat", lambda path: scipy.io.savemat(path, {"x": PLANE, "k": PLANE}), r"matrices x, k; put one"),
        ("a.txt", lambda path: path.write_text("1 2 3\n4 5 6\n7 8\n"), "line 3 has 2 values"),
        ("a.csv", lambda path: path.write_text("#DIV/0!,2,3\n4,5,6\n"), "line 1 has '#DIV/0!'"),
        ("a.csv", lambda path: path.write_text("1,x,3\n4,5,6\n"), "line 1 has 'x'"),
        ("a.tif", tiff(np.zeros((50, 9, 13), "u1")), "too large: 13×9×50"),
    ],
)
def test_a_file_that_cannot_be_used_is_named(tmp_path, name, write, message):
    write(tmp_path / name)
    with pytest.raises(ValueError, match=message):
        read_stack(tmp_path / name, max_pixels=5000)
