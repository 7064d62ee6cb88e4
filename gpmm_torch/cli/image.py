"""`gpmm image`."""

import argparse
import itertools
import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpmm_torch.cli.arguments import add_run_options, positive_int
from gpmm_torch.cli.console import say
from gpmm_torch.errors import ApproximationWarning, InputError
from gpmm_torch.files import check_writable, same_file

_EXAMPLES = """\
examples:
  find the blur, and undo it
    gpmm image in.png --out sharp.png --stddev-out stddev.tif --plot before-after.png
  sideways motion of up to 45 pixels
    gpmm image in.png --window 1x45 --out sharp.png
  twice the resolution, from a known point spread function
    gpmm image in.tif --psf star.tif --scale 2 --out fine.tif --float
  photon counts
    gpmm image stars.fits --psf star.fits --counts --out sharp.fits"""


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "image",
        help="deblur an image, or recover it on a finer grid",
        description="Deblur an image, or recover it on a finer grid, with error bars for each pixel.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.set_defaults(run=run, parser=parser)
    parser.add_argument(
        "file", type=Path, metavar="FILE", help="PNG, TIFF, JPEG, FITS or npy; NaN is a missing pixel"
    )
    group = parser.add_argument_group("the blur and the model")
    add, blur = group.add_argument, group.add_mutually_exclusive_group().add_argument
    blur("--window", type=_window, metavar="N", help="the blur's largest extent, or ROWSxCOLUMNS (found)")
    blur("--psf", type=Path, dest="weights_file", metavar="FILE", help="the blur, as the image of a point")
    add("--scale", type=positive_int, metavar="N", help="make the result N times finer (1)")
    add("--noise-stddev", type=_deviation, metavar="S", help="the noise in each pixel (default: learnt)")
    add(
        "--edges",
        action=argparse.BooleanOptionalAction,
        help="let the prior follow the picture (the default)",
    )
    add("--positive", action=argparse.BooleanOptionalAction, help="no value is below zero (default: judged)")
    add("--counts", action=argparse.BooleanOptionalAction, help="the pixels count photons (default: judged)")
    add(
        "--samples",
        type=positive_int,
        metavar="N",
        help="draws for the standard deviation (4, or 50 with missing pixels)",
    )
    add("--max-pixels", type=positive_int, metavar="N", help="refuse a larger image or stack (40000000)")
    add = parser.add_argument_group("output").add_argument
    add("--out", "-o", type=Path, metavar="FILE", help="the recovered image, as png, tif, fits or npy")
    add("--stddev-out", type=Path, metavar="FILE", help="its standard deviation, as png, tif, fits or npy")
    add("--plot", type=Path, metavar="FILE", help="draw before and after, as png, svg or pdf")
    add("--save", type=Path, metavar="FILE", help="keep the whole result, for gpmm_torch.load")
    add(
        "--float", action="store_true", dest="as_float", help="neither round nor clip to the input's integers"
    )
    add("--quiet", "-q", action="store_true", help="print no summary, only warnings and errors")
    add_run_options(parser)


def run(arguments: argparse.Namespace) -> None:
    if not (arguments.out or arguments.stddev_out or arguments.plot or arguments.save):
        arguments.parser.error("nothing to write: give --out, --stddev-out, --plot or --save")
    import numpy as np

    from gpmm_torch import recover_image
    from gpmm_torch.io.images.raster import MOST_PIXELS
    from gpmm_torch.io.images.reading import read_blur, read_image
    from gpmm_torch.io.images.writing import check_holds, write_image

    names = ("window", "scale", "positive", "counts", "edges", "samples", "device", "seed")
    options = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    if arguments.noise_stddev is not None:
        options["noise"] = arguments.noise_stddev**2
    images = [path for path in (arguments.out, arguments.stddev_out) if path is not None]
    _check_targets(arguments, images)
    source = read_image(arguments.file, arguments.max_pixels or MOST_PIXELS)
    for path in images:
        check_holds(path, source)
    if arguments.weights_file is not None:
        options["weights"] = read_blur(arguments.weights_file)
    if source.header.lossy:
        warnings.warn(
            f"{arguments.file} was compressed as a JPEG, which removes fine detail and adds blocks. The one "
            "can pass for blur, the other is sharpened, and the error bars know of neither. Use an "
            "uncompressed original if there is one.",
            ApproximationWarning,
            stacklevel=2,
        )
    result = recover_image(source.values, channel_axis=-1 if source.has_channels else None, **options)
    prediction = result.predict()
    if not arguments.quiet:
        say(result.summary())
    floating = np.promote_types(source.values.dtype, np.float32)
    whole = source.values.dtype.kind in "iu" and not arguments.as_float
    spread = source._replace(values=prediction.stddev, header=replace(source.header, profile=None))
    for target, image, dtype in (
        (arguments.out, source._replace(values=prediction.mean), source.values.dtype if whole else floating),
        (arguments.stddev_out, spread, floating),
    ):
        if target is not None and (note := write_image(target, image, dtype, arguments.scale or 1)):
            warnings.warn(note, ApproximationWarning, stacklevel=2)
    if arguments.plot is not None:
        result.plot(arguments.plot)
    if arguments.save is not None:
        result.save(arguments.save)


def _check_targets(arguments: argparse.Namespace, images: list[Path]) -> None:
    from gpmm_torch.analysis.figures import check_figure_path
    from gpmm_torch.io.images.writing import format_of

    targets = [*images, *(path for path in (arguments.plot, arguments.save) if path is not None)]
    for path in targets:
        check_writable(
            path, inputs=[source for source in (arguments.file, arguments.weights_file) if source is not None]
        )
    for path in images:
        format_of(path)
    if arguments.plot is not None:
        check_figure_path(arguments.plot)
    for first, second in itertools.combinations(targets, 2):
        if same_file(first, second):
            raise InputError(f"{second} is named for two outputs. Give each its own file.")


def _window(text: str) -> tuple[int, int]:
    rows, separator, columns = text.lower().replace(",", "x").partition("x")
    return positive_int(rows), positive_int(columns if separator else rows)


def _deviation(text: str) -> float:
    try:
        if 0 <= (value := float(text)) < math.inf:
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number, 0 or more")
