"""Time zones as JSON: a name in the IANA database, or a fixed offset."""

import datetime
import re
import zoneinfo
from contextlib import suppress
from typing import Any

_OFFSET = re.compile(r"(?:UTC)?([+-])(\d\d)(?::?(\d\d)(?::(\d\d))?)?")
_OFFSET_IN_TERM = re.compile(r"\d\d:\d\d:\d\d(?:\.\d+)?([+-]\d\d:\d\d)")


def describe_zone(zone: datetime.tzinfo | None) -> dict[str, Any] | None:
    """What `read_zone` restores it from, or None for a zone whose rules have no name."""
    if zone is None:
        return {"zone": None}
    # As zoneinfo, pytz and dateutil keep the name.
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or getattr(zone, "_filename", "")
    if _named(name := str(name).rpartition("zoneinfo/")[2]):
        return {"zone": name, "zone_label": None}
    if (offset := zone.utcoffset(None)) is None:
        return None
    return {"zone": str(datetime.timezone(offset)), "zone_label": zone.tzname(None)}


def read_zone(description: dict[str, Any]) -> datetime.tzinfo:
    """Early files give only the label of a fixed zone, such as CEST. Their instants are right in UTC too."""
    name = description["zone"]
    label = description.get("zone_label")
    if name.startswith("dateutil/"):
        raise ValueError(f"{name!r} is not a time zone")
    if match := _OFFSET.fullmatch(name):
        hours, minutes, seconds = (int(match[1] + (part or "0")) for part in match.groups()[1:])
        offset = datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds)
        return datetime.timezone(offset, label) if label else datetime.timezone(offset)
    return datetime.UTC if name == "UTC" else _named(name) or datetime.UTC


def recover_offsets(record: dict[str, Any]) -> None:
    """Give a design's record the offsets that an early file left out, where the names of its terms depend on them."""
    for column in record["columns"]:
        dates = column.get("categories", column)
        if (zone := dates.get("zone")) and "/" not in zone and "zone_label" not in dates:
            own = re.compile(re.escape(column["name"]) + r"[^\[]*\[[^\]]*?" + _OFFSET_IN_TERM.pattern)
            offsets = {offset for terms in record["terms"] for term in terms for offset in own.findall(term)}
            if len(offsets) == 1 and zone != "UTC":
                dates |= {"zone": offsets.pop(), "zone_label": zone}


def _named(name: str) -> zoneinfo.ZoneInfo | None:
    with suppress(KeyError, ValueError, OSError):
        return zoneinfo.ZoneInfo(name)
    return None
