"""Run the manual's pages, and put the pictures that they draw and the text that they print into docs/."""

import argparse
import os
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # to run as a file, from any folder

from scripts.arguments import brief_errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="such as tutorial or demo (default: all)")
    arguments = parser.parse_args()
    os.environ["MPLBACKEND"] = "Agg"
    with brief_errors():
        from scripts.manual import pages, redrawing

        jobs: dict[str, Callable[[], None]] = {
            "demo": redrawing.redraw_demo,
            "window": redrawing.redraw_window,
        }
        for page in filter(pages.shows_results, pages.PAGES):
            jobs[page.stem] = partial(redrawing.redraw_page, page)
        if unknown := [name for name in arguments.names if name not in jobs]:
            parser.error(f"nothing is drawn for {unknown[0]!r}. Choose from {', '.join(jobs)}.")
        for name in arguments.names or jobs:
            start = time.process_time()
            jobs[name]()
            print(f"{name}: {time.process_time() - start:.1f} s", flush=True)


if __name__ == "__main__":
    main()
