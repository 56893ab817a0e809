"""Warnings, gathered while a call runs so that each kind is issued once, with the members it concerns."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field

from .errors import listing, warn


@dataclass
class Notices:
    entries: list[tuple[str, int, str]] = field(default_factory=list)  # kind, member, message

    def add(self, kind: str, members: Iterable[int], message: Callable[[int], str]) -> None:
        self.entries += [(kind, int(member), message(int(member))) for member in members]

    def extend(self, other: "Notices", members: Iterable[int]) -> "Notices":
        """Take over another's entries, with its members renumbered."""
        numbers = [int(member) for member in members]
        self.entries += [(kind, numbers[member], message) for kind, member, message in other.entries]
        return self

    def all_about(self, member: int) -> "Notices":
        """The first of each kind, as if it concerned that member."""
        first = {kind: message for kind, _, message in reversed(self.entries)}
        return Notices([(kind, member, message) for kind, message in first.items()])

    def __add__(self, other: "Notices") -> "Notices":
        return Notices(self.entries + other.entries)

    def without(self, kinds: Collection[str], members: Collection[int]) -> "Notices":
        return Notices([entry for entry in self.entries if entry[0] not in kinds or entry[1] not in members])

    def only_about(self, members: Collection[int]) -> "Notices":
        return Notices([entry for entry in self.entries if entry[1] in members])

    def about(self, kind: str) -> list[int]:
        return [member for entry_kind, member, _ in self.entries if entry_kind == kind]

    def first(self, kind: str) -> str:
        return next(message for entry_kind, _, message in self.entries if entry_kind == kind)

    @property
    def members(self) -> set[int]:
        return {member for _, member, _ in self.entries}

    def issue(self, noun: str | None, name: Callable[[int], str] = str) -> None:
        """`noun` is what a member is called; None for a single fit."""
        for kind in dict.fromkeys(entry[0] for entry in self.entries):
            (first, message), *others = sorted(
                (member, text) for k, member, text in self.entries if k == kind
            )
            if noun is not None:
                message = f"{noun} {name(first)}: {message}"
            if others:
                message += f" The like holds for {listing((name(member) for member, _ in others), 10)}."
            warn(message)
