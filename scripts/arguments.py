"""What the scripts share. It imports no torch, so that `--help` is quick."""

import argparse
import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path

from gpmm_torch.errors import GPMMError


def experiment_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", default="auto", help="cpu, cuda or auto (default: %(default)s)")
    parser.add_argument("--out", type=Path, default="results/paper", help="folder (default: %(default)s)")
    parser.add_argument("--data", type=Path, help="the heart-rate file, or its folder (default: $GPMM_DATA)")
    return parser


@contextlib.contextmanager
def brief_errors() -> Iterator[None]:
    """End with one line rather than a traceback when the fault is not the program's."""
    try:
        yield
    except (GPMMError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
