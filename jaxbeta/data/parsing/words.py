"""What the names of columns tell."""

import re
from collections.abc import Callable

from jaxbeta.data.parsing.text import fold, plain

_YEAR = r"year|yr|ano|anio|annee|jahr|anno|jaar"
_DATE = r"date|datetime|timestamp|data|fecha|datum|ds"
_PERIOD = r"time|period[eo]?|perioden|month|quarter|week|day|mes|trimestre|semana|dia|mois|monat|zeit"


def _named(pattern: str, *, whole: bool = True) -> Callable[[str], bool]:
    compiled = re.compile(pattern if whole else rf".*\b(?:{pattern})\b.*")
    return lambda name: compiled.fullmatch(fold(name)) is not None


is_year = _named(rf"(?:mmwr |iso |epi |ref )?(?:{_YEAR})")
is_day = _named(r"day|dia|jour|tag")
is_time = _named(rf"(?:observation |obs |ref |reference |time |mmwr |iso )?(?:{_YEAR}|{_DATE}|{_PERIOD})s?")
is_step = _named(r"t|time|step|period|index|day|week|month|quarter|year")
mentions_time = _named(rf"{_YEAR}|{_DATE}|{_PERIOD}|epiweek|yearmonth|yyyymm", whole=False)
mentions_date = _named(_DATE, whole=False)
mentions_publication = _named(r"update[ds]?|released?|realtime|vintage|published|extracted|base|as of", whole=False)

is_value = _named(r"(?:obs |observation |data )?(?:value|valor|valeur|wert|valore)")
is_unit = _named(r"units?|uom|unit (?:of )?measure|unidade(?: de medida)?")
mentions_flag = _named(r"flags?|status|footnotes?|notes?|symbol|comments?|decimals|terminated", whole=False)
mentions_code = _named(r"id|code|codigo|cod|key|dguid|vector|coordinate|fips", whole=False)
mentions_subject = _named(r"geo|country|region|state|area|location|entity|series|name|industry|title", whole=False)
mentions_rate = _named(r"rates?|share|proportion|ratio|taxa|tasa|taux|quote", whole=False)
mentions_total = _named(r"totals?|sum|summe|soma|average|avg|mean|media|annual|anual|min|max|median", whole=False)


def mentions_percent(text: str) -> bool:
    """Whether `text` says that values are in percent, as Eurostat's PC does and a 95% interval does not."""
    spelled = r"(?<!\d)%|\b(?:per ?cent(?:ages?|ual)?|pct|porcent\w+|pourcent\w+|prozent)\b"
    return bool(re.search(spelled, plain(text)) or re.search(r"\bPC(?:_[A-Z]+)*\b", text))
