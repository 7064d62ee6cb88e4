"""Measure the error and coverage of recover on known truths, beside other methods."""

import argparse
import os
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # to run as a file, from any folder

from scripts.arguments import brief_errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Real data is read from $GPMM_DATA.")
    parser.add_argument("cases", nargs="*", metavar="CASE", help="default: all")
    parser.add_argument("--no-baselines", action="store_true", help="only what the targets need")
    parser.add_argument("--every", type=int, default=1, metavar="K", help="take every K-th problem of a case")
    arguments = parser.parse_args()
    with brief_errors():
        from scripts.benchmarks.accuracy import CASES, report

        if unknown := [name for name in arguments.cases if name not in CASES]:
            parser.error(f"there is no case {unknown[0]!r}. Choose from {', '.join(CASES)}.")
        if arguments.every < 1:
            parser.error("--every must be at least 1.")
        data = Path(folder) if (folder := os.environ.get("GPMM_DATA")) else None
        for text in report(arguments.cases or CASES, data, not arguments.no_baselines, arguments.every):
            print(text, flush=True)


if __name__ == "__main__":
    main()
