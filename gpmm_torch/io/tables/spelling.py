"""What a cell looks like, judged alone. This finds the table in a file; the parsers have the last word."""

import re
import unicodedata
from collections.abc import Iterable
from enum import Enum

TEXT = "string[pyarrow]"

SPREADSHEET_ERRORS = frozenset(["#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"])
BLANKS = SPREADSHEET_ERRORS | {
    *("", "-", "--", "---", "–", "—", ".", "..", "...", "?", ":", "\\n"),
    *("na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "nat", "null", "none", "nil", "missing"),
}

# How each month begins in English, then in Dutch, French, German, Italian, Portuguese and Spanish.
MONTHS = (
    *("jan|jän|ene|gen", "feb|fév|fev", "mar|mär|mrz|mrt|maa", "apr|avr|abr", "may|mai|mag|mei"),
    *("jun|juin|giu", "jul|juil|lug", "aug|aoû|ago", "sep|set", "oct|okt|ott|out", "nov", "dec|dez|déc|dic"),
)
_MONTH = rf"(?:{'|'.join(MONTHS)})[a-zç]*\.?"
_CLOCK = r"\d+:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?"
_DAY = "|".join(
    [
        r"\d{1,4}(?P<mark>[-/.]) ?\d\d?(?P=mark) ?\d{1,4}",
        r"\d{4}[-/m]\d\d?|\d\d?[-/]\d{4}",
        r"\d{4}[- ]?[qw]\d\d?|q\d[- /]?\d{4}",
        rf"(?:\d{{1,4}}(?:st|nd|rd|th|\.)?[- /]?(?:de )?)?{_MONTH}"
        r"[- /]?(?:de )?\d{1,4}(?:st|nd|rd|th)?(?:,?[- /]\d+)?",
        rf"\d{{4}}[- /]{_MONTH}",
        r"\d{4}[年년].*[月日월일]",
        r"\d{8}t\d{4,6}z?",
    ]
)
_DATE = re.compile(rf"(?:[a-z]{{3,9}},? )?(?:{_DAY})(?:(?:t|,? +){_CLOCK} ?[a-z]{{0,4}} ?(?:[-+][\d:]+)?)?")
_NUMBER = re.compile(
    r"\(?[-+−]?[$€£¥]? ?[-+−]?"
    r"(?:(?:\d{1,3}(?:(?:,\d\d)*[,. '’]\d{3})+|\d+)(?:[.,]\d+|\.)?|\.\d+|inf(?:inity)?)"
    r"(?:[ed][-+]?\d+)? ?[-%$€£¥]?\)?"
)
_TIME_NAME = re.compile(
    r"(?:^|[^a-z])(?:date|time|datetime|timestamp|datum|zeit|fecha|temps|tiempo)s?(?:$|[^a-z])"
    r"|^(?:t|x|ds|year|yr|month|quarter|week|day|hour|minute|second|period|epoch|index|sample|lag"
    r"|chan|channel|position|depth|distance|wavelength)s?(?:$| ?[(\[]|_(?:s|ms|ns)$)"
)


class Kind(Enum):
    BLANK = "blank"
    NUMBER = "number"
    DATE = "date"
    CLOCK = "clock"
    WORDS = "words"

    @property
    def is_data(self) -> bool:
        return self not in (Kind.BLANK, Kind.WORDS)


def folded(text: str) -> str:
    """Text without the differences that people do not mean: case, padding, composed accents."""
    return unicodedata.normalize("NFKC", text).strip().casefold()


def kind_of(cell: str) -> Kind:
    cell = folded(cell)
    if cell in BLANKS:
        return Kind.BLANK
    if len(cell) > 64:
        return Kind.WORDS
    if _NUMBER.fullmatch(cell):
        return Kind.NUMBER
    if _DATE.fullmatch(cell):
        return Kind.DATE
    return Kind.CLOCK if re.fullmatch(_CLOCK, cell) else Kind.WORDS


def usual_kind(cells: Iterable[str]) -> Kind:
    """The commonest kind among the cells that are not blank. In a tie, words lose."""
    kinds: list[Kind] = [kind for kind in map(kind_of, cells) if kind is not Kind.BLANK]
    return max(Kind, key=kinds.count)


def names_time(name: str) -> bool:
    return _TIME_NAME.search(folded(name)) is not None
