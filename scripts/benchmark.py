"""Measure speed, memory and accuracy beside baselines, and print each figure with its target."""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # to run as a file, from any folder

from scripts.arguments import brief_errors

SUITES = ("dense", "long", "batch", "images", "recover", "release")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Real data is read from $GPMM_DATA.")
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"{', '.join(SUITES)} (default: all)")
    parser.add_argument("--device", default="cpu", help="cpu, cuda or auto (default: %(default)s)")
    parser.add_argument("--out", type=Path, default="results/benchmarks", help="default: %(default)s")
    parser.add_argument("--quick", action="store_true", help="small cases, only to show that a suite runs")
    parser.add_argument(
        "--release", type=Path, metavar="FOLDER", help="a checkout for the release suite to beat"
    )
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.suites if name not in SUITES]:
        parser.error(f"there is no suite {unknown[0]!r}. Choose from {', '.join(SUITES)}.")
    with brief_errors():
        from scripts.benchmarks.harness import run_suites

        for report in run_suites(
            arguments.suites or SUITES, arguments.device, arguments.out, arguments.quick, arguments.release
        ):
            print(report, flush=True)


if __name__ == "__main__":
    main()
