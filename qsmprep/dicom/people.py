"""Whether two studies are of one person.

That takes the same patient ID and name, evidence that these name somebody, and nothing in the
headers against it. No list can hold every word that an anonymiser writes, so a word alone is never
evidence.
"""

import re
from collections.abc import Iterable, Iterator
from datetime import date
from functools import cache
from itertools import combinations
from math import inf

from qsmprep.dicom.headers import Study
from qsmprep.lists import grouped

Identifiers = tuple[str, str]

OLDEST_YEARS = 89  # greater ages are rare enough to identify, and anonymisers cap them
_PLACEHOLDER_YEARS = 110  # anonymisers give everybody a birthday in 1900
_YEARS_BY_UNIT = {"D": 1 / 365.25, "W": 7 / 365.25, "M": 1 / 12, "Y": 1}
_SLACK_YEARS = 0.1  # calendars differ, and an age may be noted at booking
_FILLER_WORD = re.compile(
    r"anon.*|de.*identified|redacted|removed|unknown|none|null|blank|n|a|no|id|x+|"
    r"(first|last|no)?name|first|last|patient(id|name)?|subject|volunteer|test|phantom"
)
_FILLER_NUMBER = re.compile(r"0*|(\d)\1{3,}|0?1234(5(6(7(8(90?)?)?)?)?)?")


def identifiers(study: Study) -> Identifiers:
    return study.patient_id, _plain_name(study.patient_name)


def is_same_study(one: Study, other: Study) -> bool:
    """Not by the UID alone, which a careless anonymiser gives to everybody."""
    own, others = ((study.uid, study.date, identifiers(study)) for study in (one, other))
    return own == others and not contradiction(one, other)


def reason_to_part(one: Study, other: Study, shared: set[Identifiers]) -> str | None:
    """Why two studies do not count as one person's. ``shared`` is from `shared_identifiers`."""
    if identifiers(one) != identifiers(other):
        return "the patient IDs or the names differ"
    if (reason := contradiction(one, other)) or is_same_study(one, other):
        return reason
    texts = identifiers(one)
    birthdays = sum(_is_true_birthday(study) for study in (one, other))
    if birthdays == 2 and any(map(_may_name_somebody, texts)):
        return None
    if texts in shared:
        return "several people have that patient ID and name"
    if any(map(_is_code, texts)) or (birthdays and len(_telling_words(texts[1])) > 1):
        return None
    return "the patient ID and the name may be placeholders"


def contradiction(one: Study, other: Study) -> str | None:
    if {one.sex[:1].upper(), other.sex[:1].upper()} == {"M", "F"}:
        return "the sexes differ"
    if len({one.birth_date, other.birth_date} - {""}) > 1:
        return "the birth dates differ"
    earliest, latest = zip(_birth_years(one), _birth_years(other), strict=True)
    return "the ages do not fit the dates" if max(earliest) > min(latest) + _SLACK_YEARS else None


def shared_identifiers(studies: Iterable[Study]) -> set[Identifiers]:
    """Those that are seen to stand for more than one person."""
    return {
        texts
        for texts, alike in grouped(studies, identifiers).items()
        if any(contradiction(*pair) for pair in combinations(alike, 2))
    }


def likenesses(study: Study) -> Iterator[tuple[str, ...]]:
    """Studies that have one of these in common may be one person's."""
    patient_id, name = identifiers(study)
    if _may_name_somebody(patient_id):
        yield "ID", patient_id
    if _may_name_somebody(name):
        yield "name", name, study.birth_date


def age_years(study: Study) -> float | None:
    years = None
    if stated := _stated_age(study):
        years = round(stated[0], 1)
    elif re.fullmatch(r"\d{8} \d{8}", f"{study.date} {study.birth_date}"):
        years = (int(study.date) - int(study.birth_date)) // 10_000
    return years if years is not None and 0 <= years < _PLACEHOLDER_YEARS else None


def _stated_age(study: Study) -> tuple[float, float] | None:
    """The least and the most years that it stands for."""
    if not (match := re.fullmatch(r"(\d{1,3})([DWMY])", study.age)):
        return None
    count, unit = int(match[1]), _YEARS_BY_UNIT[match[2]]
    return count * unit, (count + 1) * unit if count * unit < OLDEST_YEARS else inf


@cache
def _birth_years(study: Study) -> tuple[float, float]:
    """The earliest and the latest time of birth that the header allows."""
    age, day = _stated_age(study), _in_years(study.date)
    if age and day and 0 < age[0] < _PLACEHOLDER_YEARS:
        return day - age[1], day - age[0]
    if _is_true_birthday(study) and (birth := _in_years(study.birth_date)):
        return birth, birth
    return -inf, inf


@cache
def _is_true_birthday(study: Study) -> bool:
    """Anonymisers write the first of a month, or a day on which no patient can have been born."""
    birth, day = _in_years(study.birth_date), _in_years(study.date) or _in_years(str(date.today()))
    is_possible = birth and day and 0 < day - birth < _PLACEHOLDER_YEARS
    return bool(is_possible) and not study.birth_date.endswith("01")


def _in_years(day: str) -> float | None:
    try:
        return date.fromisoformat(day).toordinal() * _YEARS_BY_UNIT["D"]
    except ValueError:
        return None


@cache
def _is_code(text: str) -> bool:
    """A number that was issued, such as 40417 or S017, and not 0000 or 12345."""
    return len(text) > 1 and not _FILLER_NUMBER.fullmatch(re.sub(r"\D", "", text))


@cache
def _telling_words(text: str) -> frozenset[str]:
    words = re.findall(r"[^\W\d_]+", text.casefold())
    return frozenset(word for word in words if not _FILLER_WORD.fullmatch(word))


def _may_name_somebody(text: str) -> bool:
    return _is_code(text) or bool(_telling_words(text))


@cache
def _plain_name(name: str) -> str:
    """``DOE^JOHN^^`` and ``Doe, John`` are one name."""
    return " ".join(re.findall(r"[^\s^,]+", name.casefold().partition("=")[0] or name))
