"""What the heading of a log's column says: its name, its unit, and whether it is the time."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from bondgraph._errors import DataError, ModelError, listing, nearest
from bondgraph._io.atomic import FORMULA_SIGNS
from bondgraph._io.log_numbers import is_missing
from bondgraph._units import scale_of

_BRACKETED = re.compile(r"(.*?)\s*(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\))")
_SPELLINGS = str.maketrans({"\uff08": "(", "\uff09": ")", "\uff3b": "[", "\uff3d": "]", "℃": "°C", "℉": "°F"})
_DATE_NAMES = {"date", "datum", "fecha"}
_TIME_NAMES = _DATE_NAMES | {
    *("time", "timestamp", "datetime", "dateandtime", "elapsed", "elapsedtime", "timeelapsed", "localtime"),
    *("zeit", "uhrzeit", "zeitstempel", "temps", "heure", "horodatage", "tiempo", "hora", "tempo", "tijd"),
}
_ZONE_WORDS = {"utc", "gmt", "local", "unix", "epoch"}
_SECONDS = {
    word: seconds
    for words, seconds in {
        "ns nanoseconds": 1e-9,
        "us µs μs usec micros microseconds": 1e-6,
        "ms msec millis milliseconds": 1e-3,
        "s sec secs sek second seconds": 1.0,
        "min mins minute minutes": 60.0,
        "h hr hrs hour hours": 3600.0,
        "d day days": 86400.0,
    }.items()
    for word in words.split()
}
_LONGEST_UNKNOWN_UNIT = 10
_QUALIFIER = re.compile(r"avg|average|mean|max|raw|value|pv|sp|op|mv|\d+|.*\s.*", re.I)

CLOCK_FORMS = ("hh:mm", "mm:ss")


class Heading(NamedTuple):
    """A column's place in the row, its heading as written, and the name and unit in that heading."""

    position: int
    text: str
    name: str
    unit: str | None


def is_unit(text: str) -> bool:
    text = bare_unit(text)
    if not text:
        return False
    try:
        return text in _SECONDS or bool(scale_of(text))
    except ModelError:
        return False


def bare_unit(text: str) -> str:
    """A cell of a units row without its brackets. A dash stands for no unit."""
    name, unit = _split(text)
    text = text.translate(_SPELLINGS).strip() if name else unit
    return "" if is_missing(text) or text == "1" else text


def seconds_in(unit: str) -> float | None:
    """The length of a unit of time, in any letter case."""
    return _SECONDS.get(bare_unit(unit).lower().rstrip("."))


def time_unit(heading: Heading) -> str:
    """The unit that a time column states, in brackets, in the units row or as in "time_min". May be empty."""
    unit = heading.unit or _split(heading.text)[1]
    if unit and unit.lower() not in _ZONE_WORDS and not is_missing(unit):
        return unit
    return next((word for word in _words(heading.text)[-1:] if word in _SECONDS), "")


def names_time(text: str) -> bool:
    """Whether a heading names the time. "T" alone does not, as it is more often a temperature."""
    name, unit = _split(text)
    if name.lower() == "t":
        return seconds_in(unit) is not None if unit else name == "t"
    stem = _stem(text)
    return stem in _TIME_NAMES or (stem == "t" and _words(text)[-1] in _SECONDS and text[0] == "t")


def names_clock(text: str) -> bool:
    return _stem(text) in ("clock", "timeofday", "localtime", "uhrzeit", "heure", "hora")


def names_utc(heading: Heading) -> bool:
    return bool(re.search(r"(?<![a-z])(utc|gmt)(?![a-z])", f"{heading.text} {heading.unit}", re.I))


def unknown_unit(heading: Heading, wanted: str) -> str | None:
    """What may be a unit, as in "PT01 [barg]", in brackets that the name which asks for the column leaves out."""
    name, unit = _split(heading.text)
    hidden = name.lower() == wanted.strip().lower() and len(unit) <= _LONGEST_UNKNOWN_UNIT
    return bare_unit(unit) or None if hidden and not _QUALIFIER.fullmatch(unit) else None


def names_date(text: str) -> bool:
    return _stem(text) in _DATE_NAMES


def answers_to(text: str, wanted: str) -> bool:
    return wanted.strip().lower() in (text.lower(), _split(text)[0].lower())


def read_headings(header: Sequence[str], units: Sequence[str], line: int) -> list[Heading]:
    """The columns that have a name, and the first in any case, since pandas leaves its index unnamed."""
    header = [text.removeprefix("'") if text[1:].startswith(FORMULA_SIGNS) else text for text in header]
    for text, count in Counter(filter(None, header)).items():
        if count > 1:
            raise DataError(f"the header on line {line} has {count} columns named '{text}'. Rename all but one.")
    headings = []
    for position, text in enumerate(header):
        name, unit = _split(text)
        if not (name and is_unit(unit)):
            name, unit = text, bare_unit(units[position]) if position < len(units) else ""
            # An unknown unit such as barg is passed on, so that its numbers are not taken for SI.
            if len(unit) > _LONGEST_UNKNOWN_UNIT and not is_unit(unit):
                unit = ""
        if text or not position:
            headings.append(Heading(position, text, name, unit or None))
    uses = Counter(each.name for each in headings)
    return [each._replace(name=each.text) if uses[each.name] > 1 else each for each in headings]


def find_heading(headings: Sequence[Heading], wanted: str, option: str) -> Heading:
    found = [each for each in headings if wanted.strip() in (each.name, each.text)]
    found = found or [each for each in headings if answers_to(each.text, wanted)]
    if len(found) == 1:
        return found[0]
    names = [each.name for each in headings if each.name]
    offer = nearest(wanted, names)
    raise DataError(
        f"it has no column '{wanted}', which the option {option} names. Its columns are {listing(names)}."
        + (f" {offer}" if offer.startswith("Did") else "")
    )


def _split(text: str) -> tuple[str, str]:
    match = _BRACKETED.fullmatch(text.translate(_SPELLINGS).strip()) if len(text) < 200 else None
    return (match[1], (match[2] or match[3] or "").strip()) if match else (text, "")


def _words(text: str) -> list[str]:
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", _split(text)[0])
    return re.findall(r"[^\s_/.&-]+", re.sub(r", ?(?=\w+$)", " ", name).lower())


def _stem(text: str) -> str:
    words = _words(text)
    while len(words) > 1 and (words[-1] in _SECONDS or words[-1] in _ZONE_WORDS or words[-1] == "in"):
        words.pop()
    return "".join(words)
