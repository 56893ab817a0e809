"""What a column's name says about the axis along which it runs."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..tables import without_unit

EAST, NORTH = 0, 1
_BEFORE = "dec|decimal|dd|gps|geo|utm|coord|point|pos|site|sta|stn|nav"
_AFTER = "dd?|deg|dec|dms|coords?|coordinates?|loc|location|pos|utm|wgs|nad|k?m|ft"
_OF = "(x|c|cen|rec|intpt|start|end|obs)?"  # run together with lon and lat, as in reclat


def _joined(stem: str) -> re.Pattern[str]:
    return re.compile(f"({_BEFORE})?({stem})({_AFTER})?")


# The surer families come first: "X (northing)" runs north, and "lat (degrees_north)" is in degrees.
_FAMILIES = {
    "degrees": (
        _joined(rf"{_OF}(lon|long|lng)|\w*longitude\w*|longitud(ine)?|längengrad|долгота|经度|経度"),
        _joined(rf"(y|{_OF})lat|\w*latitude\w*|latitud(ine)?|breitengrad|широта|纬度|緯度"),
    ),
    "words": (
        _joined("eastings?|east|rechtswert|ost(wert|koordinate)?|este"),
        _joined("northings?|north|hochwert|nord(wert|koordinate)?|norte"),
    ),
    "letters": (_joined("x"), _joined("y")),
    "initials": (re.compile("(utm|coord)?e(utm|coord)?"), re.compile("(utm|coord)?n(utm|coord)?")),
}
_QUALIFIER = re.compile(
    rf"{_BEFORE}|{_AFTER}|\d+|[xyenws]|east|north|west|south|degrees?|va|met(er|re)s?|feet|epsg|etrs|gda|mga|"
    r"bng|os|gk|grid|map|local|station|well|collar|cent(er|re|roid)|geom|proj|in|val"
)
_PLACE = re.compile(r"points?|pt|pos(itions?)?|coord(inate)?s?|location|node|ref|cell|cent(er|re|roid)s?")
_VECTOR = re.compile(r"vel(ocity)?|wind|current|force|grad(ient)?|slope|shift|offset|disp|size|min|max")
_NOT_A_PLACE = re.compile(r"err|error|sd|std|sigma|unc|uncertainty|acc|accuracy|datum|cd|flag|dir|ref|name")
_TWINS = (("letters", "x", "y"), ("words", "east", "north"), ("degrees", "lon", "lat"))
_COMPONENTS = (
    re.compile(r"(?P<stem>.+?) ?[:_\[](?P<part>\d{1,2})\]?"),
    re.compile(r"(?P<stem>.*?)[ :_.-]?(?P<part>[xyz])", re.IGNORECASE),
    re.compile(r"(?P<part>[xyz])[ :_.-]?(?P<stem>.+)", re.IGNORECASE),
)


class Role(NamedTuple):
    axis: int
    family: str
    sure: bool  # False where the name has other words too, as in x_velocity


def words_of(name: str) -> list[str]:
    """
    >>> words_of("decimalLatitude"), words_of("LAT83 (deg)")
    (['decimal', 'latitude'], ['lat', '83', 'deg'])
    """
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def role_of(name: str) -> Role | None:
    """
    >>> role_of("dec_long_va"), role_of("wind_east"), role_of("lat_error")
    (Role(axis=0, family='degrees', sure=True), None, None)
    """
    words = words_of(name)
    # x1 and x2 are the inputs of a regression, and y beside them is no northing.
    if any(map(_NOT_A_PLACE.fullmatch, words)) or re.fullmatch(r"[xy] \d", " ".join(words)):
        return None
    for family, patterns in _FAMILIES.items():
        hits = [
            (at, axis)
            for at, word in enumerate(words)
            for axis in (EAST, NORTH)
            if patterns[axis].fullmatch(word)
        ]
        if len({axis for _, axis in hits}) == 1:
            at, axis = hits[0]
            # Beside x or y, one letter is a quantity, as in the stress s_x, and no hemisphere.
            is_component = family == "letters" and at == 1 and len(words[0]) == 1
            sure = not is_component and all(map(_QUALIFIER.fullmatch, words[:at] + words[at + 1 :]))
            telling = family == "degrees" or words[at].endswith("ing") or (at == 0 and family != "initials")
            if sure or telling:
                return Role(axis, family, sure)
    return None


def vectors(names: Sequence[str]) -> dict[str, list[int]]:
    """Each stem with its columns, in the order of the axes. Inputs that count from 1 are no vector.

    >>> vectors(["U:1", "U:0", "x", "y", "z", "Ref_X (m)", "Ref_Y (m)", "a_1", "a_2"])
    {'U': [1, 0], '': [2, 3, 4], 'Ref': [5, 6]}
    """
    found: dict[str, list[int]] = {}
    for form in _COMPONENTS:
        stems: dict[str, dict[int, int]] = {}
        for column, name in enumerate(names):
            if match := form.fullmatch(without_unit(name)):
                axis = int(match["part"]) if match["part"].isdigit() else "xyz".index(match["part"].lower())
                stems.setdefault(match["stem"], {}).setdefault(axis, column)
        for stem, parts in stems.items():
            if len(parts) > 1 and max(parts) == len(parts) - 1:
                found.setdefault(stem, [parts[axis] for axis in range(len(parts))])
    return found


def roles_of(names: Sequence[str]) -> list[Role | None]:
    """Two names that differ only by an axis at one end are axes too, whatever the rest of them says.

    >>> [role and role.axis for role in roles_of(["YCOLLAR", "XCOLLAR", "year", "holeEast", "holeNorth"])]
    [1, 0, None, 0, 1]
    """
    roles = [role_of(name) for name in names]
    keys = {"".join(words_of(name)): at for at, name in enumerate(names)}
    for stem, parts in vectors(names).items():
        if _PLACE.fullmatch(stem.lower()) and not _NOT_A_PLACE.fullmatch(stem.lower()) and len(parts) <= 3:
            for axis in (EAST, NORTH):
                roles[parts[axis]] = roles[parts[axis]] or Role(axis, "letters", True)
    for family, east, north in (*_TWINS, ("degrees", "elong", "nlat")):
        for key, at in keys.items():
            for stem, twin in (
                (key.removeprefix(east), north + "{}"),
                (key.removesuffix(east), "{}" + north),
            ):
                other = keys.get(twin.format(stem))
                if other is None or stem == key or len(stem) == 1 or roles[at] or roles[other]:
                    continue
                # Ref_X is a reference position, while LatitudeRef is a hemisphere.
                is_other = _NOT_A_PLACE.fullmatch(stem) and not key.startswith("ref")
                if not (is_other or _VECTOR.fullmatch(stem) or stem.isdigit()):
                    roles[at], roles[other] = Role(EAST, family, False), Role(NORTH, family, False)
    return roles


def is_a_place(stem: str) -> bool:
    """Whether the vector with this stem is surely a position."""
    return all(_PLACE.fullmatch(word) or _QUALIFIER.fullmatch(word) for word in words_of(stem))


def third_axis(names: Sequence[str], pair: Sequence[int]) -> list[int]:
    """The z of the vector whose x and y are `pair`, if it has one."""
    return next((parts[2:3] for parts in vectors(names).values() if set(parts[:2]) == set(pair)), [])


def pairs(roles: Mapping[int, Role | None], degrees: bool = False) -> list[tuple[int, int]]:
    """The (east, north) pairs of columns, likeliest first. `degrees` says which kind is preferred."""
    known = {column: role for column, role in roles.items() if role}

    def rank(pair: tuple[int, int]) -> tuple[object, ...]:
        east, north = known[pair[0]], known[pair[1]]
        other_kind = (east.family == "degrees") != degrees
        unsure = 2 - east.sure - north.sure
        return east.family != north.family, other_kind and degrees, unsure, other_kind, abs(pair[0] - pair[1])

    # A wide table may have thousands of columns x1, x2, ...
    easts, norths = (
        [column for column in known if known[column].axis == axis][:50] for axis in (EAST, NORTH)
    )
    # A lone N is a count or nitrogen.
    ranked = [
        (e, n)
        for e in easts
        for n in norths
        if (known[e].family == "initials") == (known[n].family == "initials")
    ]
    return sorted(ranked, key=rank)


def map_axes(names: Sequence[str]) -> list[int]:
    """Which two of a model's coordinates span its map: those so named, in their order, or the first two."""
    ranked = pairs(dict(enumerate(roles_of(names))))
    return sorted(ranked[0]) if ranked else list(range(min(2, len(names))))


def name_a_position(names: Sequence[str]) -> bool:
    return bool(pairs(dict(enumerate(roles_of(names)))))


def are_north_first(names: Sequence[str]) -> bool:
    return [role and role.axis for role in roles_of(names)] == [NORTH, EAST]


def placed_axes(names: Sequence[str]) -> list[int]:
    """The axes of the map as east, then north. Among x and y the order decides: some surveys' x runs north.

    >>> placed_axes(["t", "lat", "lon"]), placed_axes(["y", "x"])
    ([2, 1], [0, 1])
    """
    axes = map_axes(names)
    telling = [names[axis] for axis in axes if (role := role_of(names[axis])) and role.family != "letters"]
    return axes[::-1] if are_north_first(telling) else axes


def are_degrees(names: Sequence[str]) -> bool:
    roles = [role_of(name) for name in names]
    return len(roles) == 2 and {role and role[:2] for role in roles} == {
        (EAST, "degrees"),
        (NORTH, "degrees"),
    }
