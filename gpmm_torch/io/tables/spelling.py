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
YEAR = r"(?:1[0-9]|2[0-4])[0-9][0-9]"
#: 2014/15, FY2015 or 2014-2015, and perhaps a quarter of it.
FISCAL = rf"(?:fy ?)?({YEAR})(?: ?[-/–] ?([0-9][0-9](?:[0-9][0-9])?))?(?:[- ]?q([1-4]))?"
_MONTH = rf"(?:{'|'.join(MONTHS)})[a-zç]*\.?"
_CLOCK = r"\d+:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?"
_DAY = "|".join(
    [
        r"\d{1,4}(?P<mark>[-/.]) ?\d\d?(?P=mark) ?\d{1,4}",
        r"\d{4}[-/m]\d\d?|\d\d?[-/]\d{4}",
        r"\d{4}[- ]?[qw]\d\d?|q\d[- /]?\d{4}|\d{4}[- ]?[hs][12]|\d{4} m\d\d",
        r"fy ?\d{4}(?:[-/–]\d+)?(?:[- ]?q\d)?|\d{4}/\d{4}|\d{4}[-/–]\d+[- ]?q\d",
        rf"(?:\d{{1,4}}(?:st|nd|rd|th|\.)?[- /]?(?:de )?)?{_MONTH}"
        r"[- /]?(?:de )?\d{1,4}(?:st|nd|rd|th)?(?:,?[- /]\d+)?",
        rf"\d{{4}}[- /]{_MONTH}",
        r"\d{4}[年년].*[月日월일]",
        r"\d{8}t\d{4,6}z?",
    ]
)
_DATE = re.compile(rf"(?:[a-z]{{3,9}},? )?(?:{_DAY})(?:(?:t|,? +){_CLOCK} ?[a-z]{{0,4}} ?(?:[-+][\d:]+)?)?")
_NUMBER = re.compile(
    r"(?:[<≤] ?)?\(?[-+−]?[$€£¥]? ?[-+−]?"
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


def are_fiscal_years(cells: Iterable[str]) -> bool:
    """Whether each names a year and the next, as 2003-04 does when 2004-05 follows it; or begins with FY."""
    years, marked = set(), True
    for cell in map(folded, cells):
        if not (match := re.fullmatch(FISCAL, cell)):
            return False
        if not (int(match[2][-2:]) == (int(match[1]) + 1) % 100 if match[2] else cell.startswith("fy")):
            return False
        years.add(int(match[1]))
        marked = marked and not re.fullmatch(r"\d{4}[-/](?:0\d|1[0-2])|\d{4}[-–]\d{4}", cell)
    return marked or any(year + 1 in years for year in years)


def part_of_year(name: str) -> str | None:
    """A month as "03", or a quarter as "q1"."""
    name = folded(name)
    if quarter := re.fullmatch(r"(?:q|qtr ?|quarter ?)([1-4])", name):
        return f"q{quarter[1]}"
    if numbered := re.fullmatch(r"m(0[1-9]|1[0-2])", name):
        return numbered[1]
    named = (i for i, month in enumerate(MONTHS, 1) if re.fullmatch(rf"(?:{month})[a-zçéûì]{{0,7}}\.?", name))
    return next((f"{number:02}" for number in named), None)


def heading_time(name: str) -> str | None:
    """The time that heads a column, without what programs wrap a year in: X2000, 2000 [YR2000]."""
    if year := re.fullmatch(rf"(?:x|y|yr|f)?({YEAR})(?: ?[(\[].*[)\]]|\*|\.0)?", folded(name)):
        return year[1]
    return name if kind_of(name) is Kind.DATE or re.fullmatch(rf"{YEAR}[-–]{YEAR}", name) else None
