"""What is read from image files, and what their headers carry to the files that are written."""

import sys

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms

from gpmm_torch import errors
from gpmm_torch.io.images.reading import read_image
from gpmm_torch.io.images.writing import write_image

VALUES = np.arange(6 * 8).reshape(6, 8)


@pytest.fixture
def fits():
    return pytest.importorskip("astropy.io.fits", reason="needs the fits extra")


def twice_as_fine(source, target):
    image = read_image(source)
    rows = image.values.ndim - image.has_channels - 2
    finer = image.values.repeat(2, rows).repeat(2, rows + 1)
    write_image(target, image._replace(values=finer * 1.0), image.values.dtype, scale=2)
    return target


@pytest.mark.parametrize("bits", [4, 8, 12, 16])
def test_white_is_zero_is_turned_within_the_bits_that_are_stored(bits, tmp_path):
    stored = (VALUES % 16).astype("uint8" if bits <= 8 else "uint16")
    tifffile.imwrite(tmp_path / "in.tif", stored, photometric="miniswhite", bitspersample=bits)
    np.testing.assert_array_equal(read_image(tmp_path / "in.tif").values, 2**bits - 1 - stored)


@pytest.mark.parametrize("source", ["in.png", "in.tif", "in.jpg"])
@pytest.mark.parametrize("target", ["out.png", "out.tif"])
def test_the_pixel_size_and_the_colour_profile_are_kept(source, target, tmp_path):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    Image.fromarray(np.uint8(VALUES)).convert("RGB").save(
        tmp_path / source, dpi=(254, 127), icc_profile=profile
    )
    with Image.open(twice_as_fine(tmp_path / source, tmp_path / target)) as written:
        assert [float(dpi) for dpi in written.info["dpi"]] == pytest.approx([508, 254])
        assert written.info["icc_profile"] == profile and written.size == (16, 12)


def test_a_description_is_kept(tmp_path):
    tifffile.imwrite(
        tmp_path / "in.tif", np.uint8(VALUES), description="slide 7, 40 µm".encode(), metadata=None
    )
    with tifffile.TiffFile(twice_as_fine(tmp_path / "in.tif", tmp_path / "out.tif")) as written:
        assert written.pages[0].description == "slide 7, 40 µm"


STACK = np.arange(5 * 2 * 6 * 8, dtype="uint16").reshape(5, 2, 6, 8)


def test_an_imagej_hyperstack_keeps_its_axes_and_its_calibration(tmp_path):
    metadata = {"axes": "ZCYX", "unit": "um", "spacing": 0.4}
    tifffile.imwrite(tmp_path / "in.tif", STACK, imagej=True, resolution=(10, 10), metadata=metadata)
    with tifffile.TiffFile(twice_as_fine(tmp_path / "in.tif", tmp_path / "out.tif")) as written:
        assert (written.series[0].axes, written.pages[0].resolution) == ("ZCYX", (20, 20))
        assert (written.imagej_metadata["unit"], written.imagej_metadata["spacing"]) == ("um", 0.4)
        np.testing.assert_array_equal(written.asarray()[..., ::2, ::2], STACK)


def test_an_ome_stack_keeps_its_axes_and_its_physical_sizes(tmp_path):
    sizes = {"PhysicalSizeX": 0.2, "PhysicalSizeY": 0.3, "PhysicalSizeZ": 1.5}
    tifffile.imwrite(tmp_path / "in.tif", STACK, ome=True, metadata={"axes": "ZCYX", **sizes})
    with tifffile.TiffFile(twice_as_fine(tmp_path / "in.tif", tmp_path / "out.tif")) as written:
        pixels = tifffile.xml2dict(written.ome_metadata)["OME"]["Image"]["Pixels"]
        assert [pixels[name] for name in sizes] == [0.1, 0.15, 1.5]
        np.testing.assert_array_equal(written.asarray()[..., ::2, ::2], STACK)


@pytest.mark.parametrize(
    "matrix",
    [{"CDELT1": -0.01, "CDELT2": 0.02, "PC1_2": 0.3}, {"CD1_1": -0.01, "CD1_2": 0.003, "CD2_2": 0.02}],
)
def test_a_fits_header_is_kept_and_each_place_on_the_sky_stays_where_it_was(matrix, fits, tmp_path):
    from astropy.wcs import WCS

    cards = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "CRPIX1": 3, "CRPIX2": 2.5, "CRVAL1": 80.0}
    cards |= {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 0.01, "B_1_1": -0.02, "OBJECT": "M 1", **matrix}
    unit = fits.ImageHDU(np.uint16(1000 * VALUES), fits.Header(cards))
    fits.HDUList([fits.PrimaryHDU(header=fits.Header({"OBSERVER": "Ada"})), unit]).writeto(
        tmp_path / "in.fits"
    )
    values, header = fits.getdata(twice_as_fine(tmp_path / "in.fits", tmp_path / "out.fits"), header=True)
    np.testing.assert_array_equal(values[::2, ::2], 1000 * VALUES)
    assert (header["OBJECT"], header["OBSERVER"]) == ("M 1", "Ada")
    before, after = WCS(unit.header).all_pix2world([[6, 4]], 0), WCS(header).all_pix2world([[12.5, 8.5]], 0)
    np.testing.assert_allclose(after, before, atol=1e-10)


def test_blank_fits_pixels_are_missing(fits, tmp_path):
    fits.PrimaryHDU(np.int16(VALUES), fits.Header({"BLANK": 9})).writeto(tmp_path / "in.fits")
    np.testing.assert_array_equal(
        read_image(tmp_path / "in.fits").values, np.where(VALUES == 9, np.nan, VALUES)
    )


def test_fits_files_that_cannot_be_used_are_refused_with_the_cause(fits, tmp_path):
    fits.PrimaryHDU(np.ones(9)).writeto(tmp_path / "spectrum.fits")
    fits.PrimaryHDU(np.ones((60, 60))).writeto(tmp_path / "whole.fits")
    (tmp_path / "cut.fits").write_bytes((tmp_path / "whole.fits").read_bytes()[:9000])
    for name, most, message in (
        ("spectrum", 99, "no image"),
        ("whole", 99, "too large"),
        ("cut", 9999, "cut short"),
    ):
        with pytest.raises(errors.GPMMError, match=message):
            read_image(tmp_path / f"{name}.fits", most)


def test_without_astropy_the_extra_is_named(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "astropy.io", None)
    (tmp_path / "in.fits").write_text("SIMPLE  =                    T")
    with pytest.raises(errors.InputError, match=r"gpmm-torch\[fits\]"):
        read_image(tmp_path / "in.fits")
