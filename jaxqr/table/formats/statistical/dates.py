"""The display formats by which Stata, SPSS and SAS say that a number is a date or a time."""

import datetime
import re
from typing import NamedTuple

import pandas as pd

from jaxqr.table.formats.instants import DAY, MILLISECOND, SECOND, as_instants
from jaxqr.table.stored import Stored

_SAS_DATES = (
    r"DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJULG|PDJULI|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON|NENGO|MINGUO|HDATE|HEBDATE"
    r"|WEEK(?:DATE|DATX|DAY|[UVW])|WORDDAT[EX]|(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYWEEK[UVW]"
    r"|(?:[BE]|IS)8601DA|NLDATE[A-Z]*|[A-Z]{3}DF(?:DD|DE|DN|DWN|MN|MY|WDX|WKX)"
)
_SAS_INSTANTS = (
    r"DATETIME|DATEAMPM|MDYAMPM|DT(?:DATE|MONYY|WKDATX|YEAR|YYQC)|(?:[BE]|IS)8601(?:D[NTXZ]|LX)|NLDATM[A-Z]*"
    r"|[A-Z]{3}DFDT"
)
_SAS_TIMES = r"TIME|HHMM|TOD|TIMEAMPM|(?:[BE]|IS)8601TM"
_WIDTH = r"\d*\.?\d*"


class _Family(NamedTuple):
    """Display formats that count time alike."""

    pattern: str
    unit: int
    is_clock: bool = False
    """Whether the formats show only the time of day."""


# Stata's weeks, months, quarters and years are counts of those periods, and stay numbers.
_STATA = [
    _Family(r"%-?tc[Hh][Hh][:MmSs.!_aApP]*", MILLISECOND, is_clock=True),
    _Family(r"%-?t[cC].*", MILLISECOND),
    _Family(r"%-?t?d.*", DAY),
]
_SPSS = [
    _Family(f"(?:[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR){_WIDTH}", SECOND),
    _Family(f"D?TIME{_WIDTH}", SECOND, is_clock=True),
]
_SAS = [
    _Family(f"(?i:{_SAS_DATES}){_WIDTH}", DAY),
    _Family(f"(?i:{_SAS_INSTANTS}){_WIDTH}", SECOND),
    _Family(f"(?i:{_SAS_TIMES}){_WIDTH}", SECOND, is_clock=True),
]
_FORMATS = {"dta": _STATA, "sav": _SPSS, "por": _SPSS, "sas7bdat": _SAS, "xpt": _SAS}


def by_format(name: str, counts: pd.Series, kind: str, shown_as: str) -> Stored | None:
    """The dates or times that a column of numbers stands for, if its display format says that it does."""
    origin = "1582-10-14" if _FORMATS[kind] is _SPSS else "1960-01-01"
    for family in _FORMATS[kind]:
        if re.fullmatch(family.pattern, shown_as):
            convert = _as_clock if family.is_clock else as_instants
            return convert(name, counts, origin, family.unit)
    return None


def _as_clock(name: str, counts: pd.Series, origin: str, unit: int) -> Stored:
    """The counts as times of day. If they run past one day, Stata's are instants, and the others' are durations."""
    instants = as_instants(name, counts, origin, unit)
    elapsed = instants.values - pd.Timestamp(origin).as_unit("us")
    if elapsed.dropna().between(datetime.timedelta(0), datetime.timedelta(days=1), inclusive="left").all():
        return instants._replace(values=instants.values.dt.time)
    is_stata = unit == MILLISECOND
    return instants if is_stata else instants._replace(values=elapsed)
