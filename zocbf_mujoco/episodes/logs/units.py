"""Units in a column's name or in a row of their own, and their size in SI."""

import math
import re
import unicodedata

TIME = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}
LENGTH = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "in": 0.0254}
ANGLE = {"rad": 1.0, "mrad": 1e-3, "deg": math.pi / 180, "rev": math.tau}
SPEED = {f"{unit}/s": size for unit, size in LENGTH.items()} | {"km/h": 1 / 3.6}
TURN_RATE = {f"{unit}/s": size for unit, size in ANGLE.items()} | {"rpm": math.tau / 60, "1/s": 1.0}
EFFORT = {"n": 1.0, "nm": 1.0, "kn": 1e3, "knm": 1e3, "ncm": 1e-2, "nmm": 1e-3}
ANY = LENGTH | ANGLE | SPEED | TURN_RATE | EFFORT

_SPELLINGS = {
    "s": "sec secs second seconds",
    "ms": "msec millis millisecond milliseconds",
    "us": "μs usec micros microsecond microseconds",
    "ns": "nsec nanos nanosec nanosecond nanoseconds",
    "min": "minute minutes",
    "m": "meter meters metre metres",
    "rad": "radian radians",
    "deg": "° o degree degrees grad",
    "rev": "turn turns revolutions",
    "deg/s": "dps",
    "m/s": "mps",
    "": "- 1",
}
_PLAIN = {spelling: unit for unit, each in _SPELLINGS.items() for spelling in each.split()}
_BRACKETED = re.compile(r"(.+?)\s*[(\[{]\s*(?!\d+[)\]}])([^(\[{]*)[)\]}]")
_SUFFIXED = re.compile(r"(.+?)(?:\s+in\s+|\s*/\s*|[_ ])([^\W_]+|°)(?:(?:/|_per_|_)(s|sec))?")


def plain(unit: str) -> str:
    """`unit` as the tables here spell it; "" for none."""
    text = re.sub(r"[\s*·⋅.()\[\]{}]", "", unicodedata.normalize("NFKC", unit).lower())
    parts = [_PLAIN.get(part, part) for part in text.replace("n-m", "nm").split("/")]
    return "1/s" if parts == ["", "s"] else "/".join(parts)


def is_known(unit: str) -> bool:
    """Whether a `plain` unit is in one of the tables."""
    return unit in ANY or unit in TIME


def split(name: str) -> tuple[str, str]:
    """A column's name without its unit, and that unit: "knee (deg)", "t_ms", "speed / m/s"."""
    if match := _BRACKETED.fullmatch(name):
        return match[1], plain(match[2])
    if match := _SUFFIXED.fullmatch(name):
        unit = plain("/".join(filter(None, match.groups()[1:])))
        if is_known(unit):
            return match[1], unit
    return name, ""
