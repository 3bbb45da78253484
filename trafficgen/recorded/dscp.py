"""A packet's markings: from its DSCP to its class, and the names of its ECN bits."""

import re
from collections.abc import Mapping

import numpy as np

from trafficgen.errors import InputError, checks
from trafficgen.packets import CE, ECT_0, ECT_1, NOT_ECT, Ints
from trafficgen.units import MAX_CLASSES

DSCP_NAMES = {"be": 0, "df": 0, "default": 0, "le": 1, "va": 44, "ef": 46}
DSCP_NAMES |= {f"cs{level}": 8 * level for level in range(8)}
DSCP_NAMES |= {f"af{level}{drop}": 8 * level + 2 * drop for level in range(1, 5) for drop in range(1, 4)}
_ECN_NAMES = {"notect": NOT_ECT, "ect1": ECT_1, "ect0": ECT_0, "ect": ECT_0, "ce": CE}
_ECN_NAMES |= {"false": NOT_ECT, "no": NOT_ECT, "true": ECT_0, "yes": ECT_0}
_ECN_NAMES |= {form.format(bits): bits for bits in range(4) for form in ("{}", "{}.0", "0x{}", "0x0{}")}


def dscp_classes(
    classes: int, own: Mapping[int | str, int] | None = None, name: str = "traffic.dscp"
) -> Ints:
    """[64]: the class of each code point when the schedulers tell `classes` apart.

    CS5 and above (EF, network control) are class 0. Best effort, CS1 and all else below AF11 are the last
    class. AF4x, AF3x, AF2x and AF1x, with CS4, CS3 and CS2, spread in that order over the classes between;
    with two classes they join best effort. `own` overrides code points, given by number or name.
    """
    classes = checks.whole("the number of classes", classes, 1, MAX_CLASSES)
    dscp = np.arange(64)
    between = min(classes - 2, 4)
    assured = 1 + (4 - dscp // 8) * between // 4 if between > 0 else classes - 1
    table = np.select([dscp >= 40, dscp >= 10], [0, assured], classes - 1).astype(np.int64)
    if not isinstance(own, Mapping | None):
        raise InputError(f"{name} must map code points to classes, such as {{ef:0,af41:1}}, not {own!r}")
    for key, cls in (own or {}).items():
        if (point := dscp_number(key)) < 0:
            raise InputError(f"{name}: {key!r} is no code point; use 0 to 63, or a name such as ef or af41")
        table[point] = checks.whole(f"{name}: the class of {key}", cls, 0, MAX_CLASSES - 1)
    return table


def parse_class(name: str, value: object, classes: int) -> int:
    """A class, from its number or from a DSCP name such as `ef`, where schedulers tell `classes` apart."""
    if not isinstance(value, str):
        return checks.whole(name, value, 0, MAX_CLASSES - 1)
    if value.strip().isdecimal():
        return checks.whole(name, float(value), 0, MAX_CLASSES - 1)
    if value.strip().lower() not in DSCP_NAMES:
        raise InputError(f"{name} must be a number from 0, or a DSCP name such as ef or af41, not {value!r}")
    return int(dscp_classes(classes)[DSCP_NAMES[value.strip().lower()]])


def dscp_number(name: object) -> int:
    """The code point with that number or name, or -1."""
    # pandas writes 46.0 in a column that has an empty cell.
    text = str(name).strip().lower().removesuffix(".0")
    if re.fullmatch(r"0x0*[0-9a-f]{1,2}", text):
        text = str(int(text, 16))
    point = int(text) if text.isdecimal() and len(text) < 3 else DSCP_NAMES.get(text, -1)
    return point if point < 64 else -1


def ecn_number(name: object) -> int:
    """The ECN bits with that number or name, such as `ECT(0)`, or -1."""
    return _ECN_NAMES.get(re.sub(r"(?<=[a-z])[ _(-]|\)$", "", str(name).strip().lower()), -1)
