"""Units of time, and the words for them."""

DAYS_IN = {"minute": 1 / 1440, "hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 30.4375, "year": 365.25}

_SPELLINGS = {
    "minute": "minute minutes min mins",
    "hour": "hour hours hr hrs h",
    "day": "day days dy d jour jours",
    "week": "week weeks wk wks w semaine semaines",
    "month": "month months mo mos mois",
    "year": "year years yr yrs",
}
TIME_WORDS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
SINCE_WORDS = {
    f"{letter}p{event}": unit for letter, unit in {"h": "hour", "d": "day", "w": "week"}.items() for event in "icv"
}
"""Short forms such as dpi, for days post infection. The other events are a challenge and a vaccination."""
