"""The words that statistical offices use for sexes, totals and unknown ages."""

import re

SEX_COLUMNS = ("sex", "gender", "geschlecht", "køn", "kon", "koen")
_SEXES = {
    "female": "f|females?|wom[ae]n|girls?|w|weiblich|frauen|k|kvinder?|piger",
    "male": "m|males?|m[ae]n|boys?|männlich|männer|mænd|mand|drenge",
    "total": "t|tot|total|both|both sexes|all|persons|insgesamt|zusammen|(?:køn )?i ?alt"
    "|sex, total",
}
# These two are also run by Arrow, so they keep to the syntax that it shares with Python.
TOTAL = (
    r"(?i:(?:(?:grand |sub-?|age,? )?totals?|tot|sum|summe|overall|all|all ages|age-standardi[sz]ed"
    r"|insgesamt|zusammen|gesamt|(?:alder )?i ?alt)[:.]?)"
)
UNKNOWN = (
    r"(?i:unk|(?:age )?(?:unknown|not stated|not known)(?: age)?|(?:alter )?unbekannt"
    r"|ohne angabe|uoplyst(?: alder)?)"
)


def sex_of(label: str) -> str | None:
    """A label as female, male or total. Codes such as 1 and 2 differ between sources."""
    return next((sex for sex, words in _SEXES.items() if re.fullmatch(words, label.lower())), None)
