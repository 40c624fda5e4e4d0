"""What the names of columns, and the words in cells, say."""

import re
import unicodedata

_UNITS = {
    name: unit
    for unit, names in {
        "year": "year years yr isoyear mmwryear epiyear jahr annee ano anno jaar",
        "quarter": "quarter qtr quartal trimestre",
        "month": "month monat mois mes mese maand",
        "week": "week wk isoweek mmwrweek epiweek cdcweek weeknumber weeknum weekno weekofyear "
        "yearweek kw woche semaine semana",
        "day": "day dayofmonth tag jour dia",
        "period": "period periode periodo",
        "date": "date dates datetime timestamp datum fecha ds",
        "time": "time t zeit",
    }.items()
    for name in names.split()
}
# Both Python and Arrow match this, and Arrow's \b knows only ASCII.
TOTAL = (
    r"(?i:((grand|sub)[ -]?)?(totals?|totale|totaal|sum|summe|gesamt|insgesamt|average|mean"
    r"|all years|итого|合计|合計))"
)
STARTS_TOTAL = rf"{TOTAL}([^0-9A-Za-z_À-ÿА-я].*)?"
#: How files hide or round off a value: a sign, a bound, a range or a word.
MARK = re.compile(
    r"[*x?–—-]+|[<>≤≥]=? ?\d+|\d+ ?(-|–|to) ?\d+|unk(nown)?|suppressed|pending|not \w+",
    re.IGNORECASE,
)


def name_key(name: str) -> str:
    """Reduce a column name to what survives letter case, accents, spaces and underscores."""
    return re.sub(r"[\s_\-\u0300-\u036f]", "", unicodedata.normalize("NFKD", name).casefold())


def unit_named(name: str) -> str | None:
    """Return the unit of time that a column is named after, if it is."""
    return _UNITS.get(name_key(name).replace(".", ""))


def calendar_named(name: str) -> str | None:
    """Return the calendar of weeks that a column is named after, if it is."""
    if re.search(r"mmwr|(epi(demiological)?|cdc)\.?(week|wk|year)", name_key(name)):
        return "mmwr"
    return "iso" if re.search(r"iso\.?(week|year)", name_key(name)) else None
