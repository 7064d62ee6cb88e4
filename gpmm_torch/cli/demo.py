"""`gpmm demo`."""

import argparse
from pathlib import Path
from typing import Any


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "demo",
        help="blur a known signal, recover it, and compare",
        description="Blur a known signal, recover it, and compare the result with simpler methods.",
    )
    parser.set_defaults(run=run)
    parser.add_argument(
        "--out",
        "-o",
        type=Path,
        default=Path("gpmm-demo"),
        metavar="FOLDER",
        help="for its files (gpmm-demo)",
    )
    parser.add_argument("--device", default="auto", help="auto (the default), cpu, cuda, cuda:1, ...")


def run(arguments: argparse.Namespace) -> None:
    from gpmm_torch.demo.run import run_demo

    print(run_demo(arguments.out, arguments.device))
