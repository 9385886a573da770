"""The words that a time may hold, each with the one-character symbol that stands for it in a layout."""

import re
import unicodedata
from functools import cache, lru_cache
from typing import NamedTuple

MONTHS = "abcdefghijkl"  # the symbols of January to December
AM, PM, WEEK, QUARTER, FILLER = "A", "P", "W", "Q", " "
# Croatian is left out, since it gives Czech and Polish names to other months.
LANGUAGES = (
    "ar bg ca cs da de de_AT el es es_MX et fi fr fr_CA he hi hu id it ja ko ms nb nl pl pt pt_PT ro ru sk "
    "sv tr uk vi zh zh_Hant"
)
_MONTH_NAMES = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_ENGLISH = {
    **{name[:end]: FILLER for name in _WEEKDAYS.split() for end in range(2, 10)},
    **{name[:end]: MONTHS[i] for i, name in enumerate(_MONTH_NAMES.split()) for end in range(3, 10)},
    **dict.fromkeys(["t", "at", "of", "st", "nd", "rd", "th", "week of"], FILLER),
    **{f"{half}{mark}m": symbol for half, symbol in (("a", AM), ("p", PM)) for mark in ("", ".", ". ")},
    **{"w": WEEK, "wk": WEEK, "kw": WEEK, "week": WEEK, "q": QUARTER},
    **{"to": "-", "h": ":"},
}
# Abbreviations and units that exports use, but CLDR's calendars do not list.
_OTHERS = {"mrz": MONTHS[2], **dict.fromkeys("時时시分분", ":")}
_OTHERS |= dict.fromkeys(["er", "à", "às", "a las", "alle", "kl", "om", "um", "uhr", "秒", "초"], FILLER)
# Chinese, Japanese and Korean words need no space between them.
_SPACED_LETTER = r"[^\W\d_\u2e80-\ud7af]"


class Vocabulary(NamedTuple):
    symbols: dict[str, str]
    pattern: re.Pattern[str]

    def replace(self, text: str) -> str | None:
        """Each symbol is padded to the length of its word, so that nothing else moves."""
        replaced = self.pattern.sub(
            lambda word: self.symbols.get(word[0].lower(), "?").ljust(len(word[0])), text
        )
        return None if "?" in replaced else replaced


@lru_cache(4096)
def symbols_for(text: str) -> str | None:
    """The text with its words as symbols; None if one is no part of a time. English needs no Babel."""
    is_code = re.search(r"[A-Za-z]{2}[\d_]|_[A-Za-z]", text)  # such as ad12, which should not load Babel
    may_be_foreign = not is_code and re.search(r"[^\W\d_]{2}|[^\x00-\x7f]", text)
    return _vocabulary(False).replace(text) or (_vocabulary(True).replace(text) if may_be_foreign else None)


@cache
def _vocabulary(every_language: bool) -> Vocabulary:
    symbols = _cldr_words() | _OTHERS | _ENGLISH if every_language else _ENGLISH
    word = f"{_SPACED_LETTER}+"
    phrases = sorted((name for name in symbols if not re.fullmatch(word, name)), key=len, reverse=True)
    spaced = "|".join(re.escape(name) for name in phrases if re.match(_SPACED_LETTER, name))
    joined = "".join(f"|{re.escape(name)}" for name in phrases if not re.match(_SPACED_LETTER, name))
    pattern = rf"(?=[^\W\d_])(?:(?:{spaced})(?!{_SPACED_LETTER}){joined}|{word}|.)"
    return Vocabulary(symbols, re.compile(pattern, re.IGNORECASE))


def _cldr_words() -> dict[str, str]:
    from babel import Locale

    fillers, halves, months = list[str](), dict[str, str](), dict[str, str]()
    for locale in map(Locale.parse, LANGUAGES.split()):
        # Hebrew joins its "in" to the month.
        prefix = "".join(re.findall(r"([^\W\x00-\x7f]+)MMMM", str(locale.date_formats["long"])))
        for context, width in ((c, w) for c in ("format", "stand-alone") for w in ("abbreviated", "wide")):
            fillers += [re.sub(r"\d", "", name) for name in locale.days[context][width].values()]
            for month, name in locale.months[context][width].items():
                if re.search(r"\d", name):
                    fillers.append(re.sub(r"\d", "", name))
                else:
                    months[name] = months[prefix + name] = MONTHS[month - 1]
        for layout in (*map(str, locale.date_formats.values()), *locale.datetime_formats.values()):
            fillers += re.findall(r"[^\W\d]+", re.sub(r"'(.*?)'|[A-Za-z]", r" \1 ", layout))
        names = locale.day_periods["format"]["abbreviated"]
        halves |= {names[half]: symbol for half, symbol in (("am", AM), ("pm", PM)) if half in names}
    named = [*halves.items(), *dict.fromkeys(fillers, FILLER).items(), *months.items()]
    return {spelling: symbol for name, symbol in named for spelling in _spellings(name) if spelling}


def _spellings(name: str) -> set[str]:
    """A name with and without its accents and inner spaces."""
    plain = " ".join(name.lower().split()).strip(". ")
    bare = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", plain))
    return {plain, plain.replace(" ", ""), unicodedata.normalize("NFC", bare)}
