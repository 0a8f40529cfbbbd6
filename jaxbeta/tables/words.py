"""What the names of columns tell."""

import re
from collections.abc import Callable

from jaxbeta.tables.text import fold

_YEAR = r"year|yr|ano|anio|annee|jahr|anno|jaar"
_DATE = r"date|datetime|timestamp|data|fecha|datum|ds"
_PERIOD = r"time|period[eo]?|perioden|month|quarter|week|day|mes|trimestre|semana|dia|mois|monat|zeit"
_UNITS = {
    "week": r"(?:epi|mmwr|iso|year)? ?week|wk|semana|semaine|woche|settimana",
    "quarter": r"quarter|f?qtr|trimestre|trim|quartal|kwartaal|kvartal",
    "half": r"half|semester|semestre|halbjahr",
    "month": r"month|mth|mes|mois|monat|mese|maand|manad|maned",
}
_LETTERS = {"q": "quarter", "fq": "quarter", "mo": "month", "mon": "month", "mm": "month"}
_HOUR = r"hour|hr|hora|heure|stunde|uhrzeit|uur|ora|minute"
_RUN_TOGETHER = re.compile(r"(?<=[a-z])(?=[A-Z])")
_CODE = r"id|code|codigo|cod|key|dguid|vector|coordinate|fips"
_SUBJECT = r"geo|country|region|state|area|location|entity|series|name|industry|title"
_NUMBER = r"number|num|no|nr|numero|nummer"


def _is(pattern: str) -> Callable[[str], bool]:
    return lambda name: re.fullmatch(pattern, fold(name)) is not None


def _mentions(pattern: str) -> Callable[[str], bool]:
    return lambda text: re.search(rf"\b(?:{pattern})\b", fold(text)) is not None


def naming(pattern: str) -> Callable[[str], bool]:
    """The test of whether a name has one of these words, which may be run together as in FormatID."""
    return lambda name: _mentions(pattern)(_RUN_TOGETHER.sub(" ", name))


is_day = _is(r"day|dia|jour|tag")
is_time = _is(rf"(?:observation |obs |ref |reference |time |mmwr |iso )?(?:{_YEAR}|{_DATE}|{_PERIOD})s?")
is_step = _is(r"t|ds|time|(?:time ?)?(?:step|index|idx)|period|day|week|month|quarter|year")
is_season = _is(r"(?:\w+ )?(?:season|saison|term|period[eo]?)")
is_season_name = _is(r"spring|summer|autumn|fall|winter")
is_hour = _is(rf"(?:\w+ )?(?:{_HOUR})(?: of day| ending| beginning)?|he|time of day|settlement ?period")
mentions_fiscal = naming(
    r"fiscal\w*|fisc|fy|fye|fyear|fq|fqtr|wy"
    r"|(?:financial|fin|water|hydrological|school|academic|crop|marketing|tax) ?(?:year|yr)"
    r"|exercice|ejercicio|exercicio|esercizio|hidrologico|hydrologique|boekjaar|年度"
    r"|(?:geschafts|wirtschafts|haushalts|schul|abfluss|wasser)jahr|hydrologisches"
)
mentions_time = naming(rf"{_YEAR}|{_DATE}|{_PERIOD}|epiweek|yearmonth|yyyymm|fy|wy|\w+jahr|boekjaar")
mentions_date = _mentions(_DATE)
mentions_publication = _mentions(r"update[ds]?|released?|realtime|vintage|published|extracted|base|as of")
mentions_method = _mentions(r"source|method|methodology|regime|phase|era|quelle|fonte|fuente")
mentions_mmwr = _mentions(r"mmwr|epi ?week|ili|cdc|epidemiologica")

is_value = _is(r"(?:obs |observation |data )?(?:value|valor|valeur|wert|valore)")
is_unit_of_measure = _is(r"units?|uom|unit (?:of )?measure|unidade(?: de medida)?")
is_measure = _is(r"(?:\w+ )?(?:measure|indicator|variable|metric|statistics?|characteristics?|indic)(?: \w+)?")
is_identifier = _is(r"(?:unique|series|item|ts|entity|group|unit)? ?id|series(?: name)?|serie|ticker")
is_unnamed = _is(r"series \d+")
mentions_flag = _mentions(r"flags?|status|footnotes?|notes?|symbol|comments?|decimals|terminated")
mentions_code = _mentions(_CODE)
mentions_subject = _mentions(_SUBJECT)
names_series = naming(f"{_CODE}|{_SUBJECT}")
mentions_id = naming(r"id|fips")
mentions_total = _mentions(r"totals?|sum|summe|soma|average|avg|mean|media|annual|anual|min|max|median")


def counts_time(name: str) -> bool:
    """Whether this names the numbers of months, weeks or the like, as "MonthNumber" does and "part time" does not."""
    units = "|".join([_YEAR, _PERIOD, _HOUR, *_UNITS.values(), "season|weekday|dow|doy"])
    pattern = rf"(?:(?:fiscal|fy|calendar|iso) )?(?:{units})(?: (?:{_NUMBER}|of \w+))?"
    return _is(pattern)(_RUN_TOGETHER.sub(" ", name))


def is_remark(name: str) -> bool:
    """Whether a column of this name may change along one series."""
    kinds = (mentions_flag, mentions_method, mentions_publication, mentions_time, counts_time, is_season)
    return any(kind(name) for kind in kinds)


def unit_named(name: str) -> str | None:
    """The part of a year that a column's name stands for, as "MMWR week" does."""
    name = _RUN_TOGETHER.sub(" ", name)
    forms = {unit: rf"(?:\w+ )?(?:{pattern})(?: (?:{_NUMBER}|of year))?" for unit, pattern in _UNITS.items()}
    return next((unit for unit, form in forms.items() if _is(form)(name)), _LETTERS.get(fold(name)))


def unit_mentioned(text: str) -> str | None:
    """The part of a year that `text` speaks of."""
    return next((unit for unit, pattern in _UNITS.items() if _mentions(pattern)(text)), None)
