"""What the names of columns tell."""

import re
from collections.abc import Callable

from jaxbeta.data.parsing.text import fold, plain

_YEAR = r"year|yr|ano|anio|annee|jahr|anno|jaar"
_DATE = r"date|datetime|timestamp|data|fecha|datum|ds"
_PERIOD = r"time|period[eo]?|perioden|month|quarter|week|day|mes|trimestre|semana|dia|mois|monat|zeit"
_UNITS = {
    "week": r"(?:epi|mmwr|iso|year)? ?week|wk|semana|semaine|woche",
    "quarter": r"quarter|qtr|trimestre|quartal",
    "half": r"half|semester|semestre",
    "month": r"month|mes|mois|monat|mese|maand",
}


def _is(pattern: str) -> Callable[[str], bool]:
    return lambda name: re.fullmatch(pattern, fold(name)) is not None


def _mentions(pattern: str) -> Callable[[str], bool]:
    return lambda text: re.search(rf"\b(?:{pattern})\b", fold(text)) is not None


is_day = _is(r"day|dia|jour|tag")
is_time = _is(rf"(?:observation |obs |ref |reference |time |mmwr |iso )?(?:{_YEAR}|{_DATE}|{_PERIOD})s?")
is_step = _is(r"t|time|step|period|index|day|week|month|quarter|year")
mentions_time = _mentions(rf"{_YEAR}|{_DATE}|{_PERIOD}|epiweek|yearmonth|yyyymm")
mentions_date = _mentions(_DATE)
mentions_publication = _mentions(r"update[ds]?|released?|realtime|vintage|published|extracted|base|as of")
mentions_mmwr = _mentions(r"mmwr|epi ?week|ili|cdc|epidemiologica")

is_value = _is(r"(?:obs |observation |data )?(?:value|valor|valeur|wert|valore)")
is_unit_of_measure = _is(r"units?|uom|unit (?:of )?measure|unidade(?: de medida)?")
mentions_flag = _mentions(r"flags?|status|footnotes?|notes?|symbol|comments?|decimals|terminated")
mentions_code = _mentions(r"id|code|codigo|cod|key|dguid|vector|coordinate|fips")
mentions_subject = _mentions(r"geo|country|region|state|area|location|entity|series|name|industry|title")
mentions_rate = _mentions(r"rates?|share|proportion|ratio|taxa|tasa|taux|quote")
mentions_total = _mentions(r"totals?|sum|summe|soma|average|avg|mean|media|annual|anual|min|max|median")


def unit_named(name: str) -> str | None:
    """The part of a year that a column's name stands for, as "MMWR week" does."""
    return next((unit for unit, pattern in _UNITS.items() if _is(rf"(?:\w+ )?(?:{pattern})")(name)), None)


def unit_mentioned(text: str) -> str | None:
    """The part of a year that `text` speaks of."""
    return next((unit for unit, pattern in _UNITS.items() if _mentions(pattern)(text)), None)


def mentions_percent(text: str) -> bool:
    """Whether `text` says that values are in percent, as Eurostat's PC does and a 95% interval does not."""
    spelled = r"(?<!\d)%|\b(?:per ?cent(?:ages?|ual)?|pct|porcent\w+|pourcent\w+|prozent)\b"
    return bool(re.search(spelled, plain(text)) or re.search(r"\bPC(?:_[A-Z]+)*\b", text))
