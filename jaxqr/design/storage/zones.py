"""Time zones as JSON: a name in the IANA database, or a fixed offset."""

import datetime
import re
import zoneinfo
from contextlib import suppress
from itertools import chain
from typing import Any

_OFFSET = re.compile(r"(?:UTC)?([+-])(\d\d)(?::?(\d\d)(?::(\d\d))?)?")
_OFFSET_IN_TERM = re.compile(r"\d\d:\d\d:\d\d(?:\.\d+)?([+-]\d\d:\d\d)")


def describe_zone(zone: datetime.tzinfo | None) -> dict[str, Any] | None:
    """What `read_zone` restores a zone from, or None for a zone whose rules have no name."""
    if zone is None:
        return {"zone": None}
    # zoneinfo, pytz and dateutil each keep the name under another attribute.
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or getattr(zone, "_filename", "")
    name = str(name).split("zoneinfo/")[-1]
    if _named(name):
        return {"zone": name, "zone_label": None}
    offset = zone.utcoffset(None)
    if offset is None:
        return None
    return {"zone": str(datetime.timezone(offset)), "zone_label": zone.tzname(None)}


def read_zone(description: dict[str, Any]) -> datetime.tzinfo:
    """The zone that `describe_zone` described.

    Early files give only the label of a fixed zone, such as CEST. Their instants are right in UTC too.
    """
    name = description["zone"]
    label = description.get("zone_label")
    if name.startswith("dateutil/"):
        raise ValueError(f"{name!r} is not a time zone")
    if match := _OFFSET.fullmatch(name):
        sign, *parts = match.groups(default="0")
        hours, minutes, seconds = (int(sign + part) for part in parts)
        offset = datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds)
        return datetime.timezone(offset, label) if label else datetime.timezone(offset)
    if name == "UTC":
        return datetime.UTC
    return _named(name) or datetime.UTC


def recover_offsets(record: dict[str, Any]) -> None:
    """Give a design's record the offsets that an early file left out, where the names of its terms depend on them."""
    for column in record["columns"]:
        dates = column.get("categories", column)
        zone = dates.get("zone")
        is_bare_label = zone and "/" not in zone and "zone_label" not in dates
        if not is_bare_label:
            continue
        # A level's name holds its offset, as in day[T.2020-03-28 12:00:00+02:00].
        in_level = re.compile(re.escape(column["name"]) + r"[^\[]*\[[^\]]*?" + _OFFSET_IN_TERM.pattern)
        offsets = set()
        for term in chain.from_iterable(record["terms"]):
            offsets.update(in_level.findall(term))
        if len(offsets) == 1 and zone != "UTC":
            dates |= {"zone": offsets.pop(), "zone_label": zone}


def _named(name: str) -> zoneinfo.ZoneInfo | None:
    with suppress(KeyError, ValueError, OSError):
        return zoneinfo.ZoneInfo(name)
    return None
