"""Standard error carries messages, so that standard output holds nothing but the result."""

import re
import sys


def say(text: object) -> None:
    """Names come from files, and must not carry escape codes to the terminal."""
    print(re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", str(text)), file=sys.stderr, flush=True)
