"""Sizes far above real use, refused before any work is done. docs/command-line.md lists them."""

from typing import NamedTuple

from gpmm_torch.errors import TooLargeError


class Limit(NamedTuple):
    most: int
    unit: str
    remedy: str

    def check(self, count: float, subject: str) -> None:
        if count > self.most:
            raise TooLargeError(
                f"{subject} has {count:,.0f} {self.unit}, and the limit is {self.most:,}. {self.remedy}"
            )


FILE_BYTES = Limit(10**9, "bytes or more", "Split the file, or keep only the columns you need.")
CELLS = Limit(2 * 10**8, "cells", "Split the file, or keep only the columns you need.")
WINDOW = Limit(10_000, "measurements", "Use fewer with a wider --spacing, or --interval for a plain average.")
MEASUREMENTS = Limit(2 * 10**8, "measurements in all", "Use a shorter window, or split the file.")
OUTPUT_POINTS = Limit(5 * 10**7, "points", "Use a longer --step.")
