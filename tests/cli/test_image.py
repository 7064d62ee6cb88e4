import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

import gpmm_torch as gt
from gpmm_torch.io.images.reading import read_image
from tests.images.scenes import bell, error, flat, leaves, observe

IMAGE, TRUTH = observe(0.25 + leaves((54, 62)) / 2, flat(), 0.002)
COLOUR = observe(0.25 + leaves((38, 46), channels=(3,)) / 2, bell(), 0.002)[0]


def test_an_image_is_deblurred_with_error_bars_and_a_plot(gpmm):
    Image.fromarray(np.uint8(255 * IMAGE + 0.5)).save("in.png")
    outcome = gpmm("image in.png --window 7 --out out.png --stddev-out stddev.tif --plot plot.png")
    assert (outcome.status, outcome.out) == (0, "") and "7 x 7, learnt" in outcome.err
    recovered, stddev = np.asarray(Image.open("out.png")), tifffile.imread("stddev.tif")
    assert recovered.dtype == np.uint8 and error(recovered / 255, TRUTH) < 0.6 * error(IMAGE, TRUTH)
    assert stddev.dtype == np.float32 and np.mean(abs(recovered - 255 * TRUTH) < 1.96 * stddev) > 0.9
    assert error(recovered, 255 * TRUTH) > 0.5 * error(stddev, 0)
    assert Image.open("plot.png").width > 500


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("grey.png", np.uint16(60000 * IMAGE)),
        ("colour.png", np.uint16(60000 * COLOUR)),
        ("colour.tif", np.uint16(60000 * COLOUR)),
        ("signed.tif", np.int16(9000 * IMAGE - 5000)),
        ("float.tif", np.float32(1e-9 * IMAGE)),
        ("stack.tif", np.stack([IMAGE, -IMAGE, 2 * IMAGE])),
        ("array.npy", 1e6 * IMAGE),
    ],
)
def test_depth_and_layout_are_kept(gpmm, name, values):
    suffix = Path(name).suffix
    if suffix == ".tif":
        tifffile.imwrite(
            name, values, photometric="rgb" if "colour" in name else "minisblack", compression="lzw"
        )
    else:
        imagecodecs.imwrite(name, values)
    assert gpmm(f"image {name} --window 1 --scale 2 --no-edges --quiet --out out{suffix}") == (0, "", "")
    written = {".tif": tifffile.imread, ".png": imagecodecs.imread, ".npy": np.load}[suffix](f"out{suffix}")
    expected = gt.recover_image(values, 1, 2, edges=False).predict().mean
    assert written.dtype == values.dtype
    np.testing.assert_allclose(written, expected, rtol=1e-6, atol=0.5 * (values.dtype.kind != "f"))


def test_what_a_format_cannot_hold_is_said_and_can_be_kept(gpmm):
    tifffile.imwrite("in.tif", np.uint8(255 * (IMAGE > 0.5)))
    line = "image in.tif --window 1 --scale 2 --no-edges -q"
    assert "clipped" in gpmm(f"{line} --out out.tif").err
    assert gpmm(f"{line} --out out.tif --float").err == "" and tifffile.imread("out.tif").max() > 255
    assert "(white)" in gpmm(f"{line} --stddev-out stddev.png").err


def test_a_point_spread_function_is_the_image_of_a_point(gpmm):
    weights = np.outer([0.6, 0.3, 0.1], [0.1, 0.2, 0.7])
    image, truth = observe(leaves((42, 42)), weights, 0.001)
    np.save("in.npy", image)
    np.save("star.npy", 500 * observe(np.pad([[1.0]], 2), weights, 0)[0])
    assert gpmm("image in.npy --psf star.npy --noise-stddev 0.001 --out out.npy").status == 0
    assert error(np.load("out.npy"), truth) < 0.2 * error(image, truth)


def test_palettes_rotations_and_planar_or_piecemeal_files_are_read_as_they_show(tmp_path):
    rgb = np.uint8(255 * COLOUR)
    indexed = Image.fromarray(rgb).quantize(16)
    indexed.save(tmp_path / "palette.png")
    exif = Image.Exif()
    exif[274] = 6  # the camera was held upright
    Image.fromarray(rgb).save(tmp_path / "turned.jpg", exif=exif, quality=100, subsampling=0)
    tifffile.imwrite(
        tmp_path / "planar.tif", np.moveaxis(rgb, -1, 0), photometric="rgb", planarconfig="separate"
    )
    for frame in np.moveaxis(rgb, -1, 0):
        tifffile.imwrite(tmp_path / "frames.tif", frame, append=True)
    np.testing.assert_array_equal(read_image(tmp_path / "palette.png").values, indexed.convert("RGB"))
    np.testing.assert_allclose(read_image(tmp_path / "turned.jpg").values * 1.0, np.rot90(rgb, -1), atol=4)
    np.testing.assert_array_equal(read_image(tmp_path / "planar.tif").values, rgb)
    np.testing.assert_array_equal(read_image(tmp_path / "frames.tif").values, np.moveaxis(rgb, -1, 0))


def test_photon_counts_and_the_whole_result_can_be_asked_for(gpmm):
    np.save("in.npy", 30 * IMAGE[:24, :24])
    outcome = gpmm("image in.npy --window 1 --counts --save fit.gpmm --out out.npy")
    assert "from counting" in outcome.err and "never negative" in outcome.err
    np.testing.assert_array_equal(gt.load("fit.gpmm").predict().mean, np.load("out.npy"))
    Path("times.csv").write_text("t\n1\n2\n")
    assert "holds an image" in gpmm("predict fit.gpmm --at times.csv").err


@pytest.mark.parametrize("name", ["in.jpg", "in.tif"])
def test_jpeg_compression_is_warned_of(gpmm, name):
    Image.fromarray(np.uint8(255 * IMAGE)).save(name, compression="jpeg")
    assert "compressed as a JPEG" in gpmm(f"image {name} --window 1 --no-edges -q --out out.png").err


def test_inks_stay_inks_and_the_pixel_size_follows_a_finer_grid(gpmm):
    Image.fromarray(np.uint8(255 * COLOUR)).convert("CMYK").save("in.tif", dpi=(300, 150))
    assert gpmm("image in.tif --window 1 --scale 2 --no-edges -q --out out.tif").status == 0
    with Image.open("out.tif") as written:
        assert (written.mode, written.info["dpi"]) == ("CMYK", (600, 300))
    assert "CMYK" in refusal(gpmm, "image in.tif --out out.png")


def refusal(gpmm, line):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    outcome = gpmm(line)
    assert outcome.status == 1 and outcome.err.count("\n") == 1 and "unexpected" not in outcome.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
    return outcome.err


@pytest.mark.parametrize("name", ["in.png", "in.tif", "in.jpg", "in.npy"])
@pytest.mark.parametrize("share", [0.01, 0.6])
def test_a_file_cut_short_is_refused(gpmm, name, share):
    imagecodecs.imwrite(name, np.uint8(255 * IMAGE))
    whole = Path(name).read_bytes()
    Path(name).write_bytes(whole[: int(share * len(whole))])
    assert "damaged or cut short" in refusal(gpmm, f"image {name} --out out.png")


def test_a_huge_image_is_refused_from_its_header(gpmm):
    header = b"IHDR" + struct.pack(">IIBBBBB", 90_000, 90_000, 8, 0, 0, 0, 0)
    Path("huge.png").write_bytes(
        b"\x89PNG\r\n\x1a\n\0\0\0\r" + header + struct.pack(">I", zlib.crc32(header))
    )
    tifffile.imwrite("stack.tif", np.zeros((5, 20, 20), np.uint8))
    assert "90000 x 90000" in refusal(gpmm, "image huge.png --out out.png")
    assert "--max-pixels" in refusal(gpmm, "image stack.tif --max-pixels 1999 --out out.tif")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("absent.png --out out.png", "No such file"),
        ("text.png --out out.png", "is not a PNG"),
        ("objects.npy --out out.npy", "cannot be read"),
        ("line.npy --out out.npy", "rows and columns"),
        ("stack.npy --out stack.npy", "is an input"),
        ("stack.npy --out out.gif", ".png, .tif or .npy"),
        ("stack.npy --out out.png", "cannot hold"),
        ("stack.npy --psf stack.npy --out out.npy", "3-D blur"),
        ("stack.npy --out out.tif --stddev-out out.tif", "two outputs"),
        ("stack.npy --out out.tif --plot nowhere/plot.png", "no folder"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(gpmm, line, message):
    Path("text.png").write_text("not an image")
    np.save("objects.npy", np.array([[{}]]))
    np.save("line.npy", IMAGE[0])
    np.save("stack.npy", np.stack([IMAGE] * 5))
    assert message in refusal(gpmm, f"image {line}")


@pytest.mark.parametrize(
    "flags", ["", "--out o.png --window 0", "--out o.png --window 3x", "--out o.png --window 3 --psf p.png"]
)
def test_bad_flags_are_usage_errors(gpmm, flags):
    assert gpmm(f"image in.png {flags}").status == 2
