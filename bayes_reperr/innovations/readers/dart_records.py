"""The syntax of a DART observation sequence, as text or as Fortran's unformatted records.

Some types put metadata between their kind and their time, and the file does not say how much. Each
observation is therefore delimited by the start of the next, and its time is found from its end.
"""

import re
import struct
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate
from math import nan
from typing import NamedTuple, NoReturn

from bayes_reperr.errors import InputError

RADIAL = "DOPPLER_RADIAL_VELOCITY"
_TITLE = b"obs_sequence"
_EXCESS_PHASE = b"GPSEXC"
_MOST_EXTRA_RECORDS = 1000
_ANGLES = {b"mw": 2, b"visir": 4}
"""After a radiance's header come so many angles, its platform, satellite, sensor and channel."""


class Items(NamedTuple):
    """The lines or records that hold some parts of an observation."""

    value: int
    links: int
    """Those to the previous and the next observation, and then the covariance group."""
    variance: int


class Revision(NamedTuple):
    """What is to stand in an observation's `Items`."""

    value: float
    covariance_group: int
    variance: float


class Observation(NamedTuple):
    values: list[float]
    """The copies, and then the quality flags."""
    place: list[float]
    kind: int
    beam: list[float]
    """Of a radial wind: its direction's eastward, northward and upward parts, and its Nyquist."""
    channel: float
    excess_phase: bool
    """A radio occultation may be this, though its type says refractivity."""
    seconds: int
    """Since the start of 1601."""
    variance: float
    covariance_group: int
    items: Items


class ObsSequence(NamedTuple):
    types: dict[int, str]
    names: list[str]
    """The names of each observation's values."""
    observations: list[Observation]


def is_sequence(content: bytes) -> bool:
    return content[4:16] == _TITLE or content[:200].lstrip(b"\xef\xbb\xbf \t\r\n").startswith(
        _TITLE
    )


def observed_copy(names: Sequence[str]) -> int | None:
    return next((index for index, name in enumerate(names) if "observation" in name.lower()), None)


def parse(content: bytes, name: str) -> ObsSequence:
    return _parser(content, name).sequence()


def revised(content: bytes, name: str, revisions: Mapping[Items, Revision]) -> bytes:
    """With new numbers in some observations, and every other byte as it was."""
    return _parser(content, name).revised(content, revisions)


def _parser(content: bytes, name: str) -> "_Binary | _Text":
    binary = content[4:16] == _TITLE and 0 in content[:4]
    return (_Binary if binary else _Text)(content, name)


class _Parser:
    """A cursor over lines or records, which knows where it is when something is wrong."""

    items: list
    unit: str

    def __init__(self, content: bytes, name: str) -> None:
        self.name = name
        self.size = len(content)
        self.at = 0
        self.within = "the header"

    def take(self) -> bytes:
        self.at += 1
        if self.at > len(self.items):
            self.fail("the file ends too soon")
        return bytes(self.items[self.at - 1])

    def fail(self, problem: str) -> NoReturn:
        raise InputError(
            f"{self.name}, {self.unit} {self.at}, in {self.within}: {problem}. The file may be "
            "truncated or damaged."
        )

    def claimed(self, count: int, what: str, least_bytes: int = 1) -> range:
        if not 0 <= count * max(least_bytes, 1) <= self.size:
            self.fail(f"it claims {count} {what}, which a file of {self.size} bytes cannot hold")
        return range(count)

    def numbered(self, count: int, width: int) -> Iterator[bool]:
        """Whether each observation is the last."""
        self.claimed(count, "observations", width)
        for index in range(1, count + 1):
            self.within = f"observation {index} of {count}"
            yield index == count

    def seconds(self, seconds: int, days: int) -> int:
        if not (0 <= seconds <= 86400 and 0 <= days < 3_000_000):
            self.fail(f"{seconds} seconds and {days} days are not a time")
        return 86400 * days + seconds


class _Text(_Parser):
    unit = "line"

    def __init__(self, content: bytes, name: str) -> None:
        super().__init__(content, name)
        self.items = [line.strip() for line in content.rstrip().splitlines()]

    def take(self) -> bytes:
        while not (line := super().take()):
            pass
        return line

    def sequence(self) -> ObsSequence:
        self.take()
        self._expect(rb"obs_(type|kind)_definitions")
        types = {}
        for _ in self.claimed(int(self._expect(rb"\d+")[0]), "types"):
            match = self._expect(rb"(\d+)\s+(\S+)")
            types[int(match[1])] = match[2].decode("latin-1")
        width = sum(map(int, self._expect(rb"num_copies:\s*(\d+)\s*num_qc:\s*(\d+)").groups()))
        count = int(self._expect(rb"num_obs:\s*(\d+)\s*max_num_obs:\s*\d+")[1])
        self.claimed(count, "observations")
        names = [self.take().decode("latin-1") for _ in self.claimed(width, "copies")]
        self._expect(rb"first:.*")
        copy = observed_copy(names) or 0
        observations = [self._observation(copy, width, types) for _ in self.numbered(count, width)]
        if self.at < len(self.items):
            self.take()
            self.fail(f"more follows than the header's {count} observations")
        return ObsSequence(types, names, observations)

    def revised(self, content: bytes, revisions: Mapping[Items, Revision]) -> bytes:
        lines = content.splitlines(keepends=True)
        for items, revision in revisions.items():
            for line, number in zip(items, revision, strict=True):
                before, _, after = lines[line].rpartition(self.items[line].split()[-1])
                lines[line] = before + repr(number).encode() + after
        return b"".join(lines)

    def _observation(self, copy: int, width: int, types: dict[int, str]) -> Observation:
        self._expect(rb"OBS\s*\d+")
        copies = [(self._number(self.take()), self.at - 1) for _ in range(width)]
        values = [value for value, _ in copies]
        group = int(self._expect(rb"(?:-?\d+\s+){2}(-?\d+)")[1])
        links = self.at - 1
        self._expect(rb"obdef")
        self._expect(rb"loc.*")
        place: list[float] = []
        while (line := self.take()) != b"kind":
            place += map(self._number, line.split())
        kind = int(self._expect(rb"-?\d+")[0])
        rest = [self.take(), self.take()]
        while self.at < len(self.items) and not re.match(rb"OBS\s*\d+$", self.items[self.at]):
            rest += filter(None, [super().take()])
        if b"obdef" in rest:
            self.fail("it runs into the next observation")
        time = re.fullmatch(rb"(\d+)\s+(\d+)", rest[-2])
        if not time:
            self.fail("it does not end in a time and an error variance")
        beam = []
        if types.get(kind) == RADIAL:
            numbers = (
                word for line in rest[:-2] if not line[:1].isalpha() for word in line.split()
            )
            beam = [self._number(word) for word in numbers][len(place) :][:4]
        channel = nan
        if angles := _ANGLES.get(rest[0]):
            channel = self._number(b"".join(b" ".join(rest[1:-2]).split()[angles + 3 : angles + 4]))
        seconds = self.seconds(int(time[1]), int(time[2]))
        excess = any(_EXCESS_PHASE in line for line in rest)
        variance = self._number(rest[-1])
        last = next(line for line in range(self.at - 1, 0, -1) if self.items[line])
        items = Items(copies[copy][1] if copies else -1, links, last)
        return Observation(
            values, place, kind, beam, channel, excess, seconds, variance, group, items
        )

    def _expect(self, pattern: bytes) -> re.Match[bytes]:
        line = self.take()
        if len(line) > 200 or not (match := re.fullmatch(pattern, line)):
            self.fail(f"'{line[:40].decode('latin-1')}' does not belong here")
        return match

    def _number(self, word: bytes) -> float:
        try:
            return float(word)
        except ValueError:  # Fortran may write its exponent after a D, or after nothing.
            match = re.fullmatch(rb"([+-]?\d*\.\d+)[dD]?([+-]\d+)", word)
            if not match:
                self.fail(f"'{word[:40].decode('latin-1')}' is not a number")
            return float(match[1] + b"e" + match[2])


class _Binary(_Parser):
    unit = "record"

    def __init__(self, content: bytes, name: str) -> None:
        super().__init__(content, name)
        self.order = "<" if content[0] else ">"
        self.items = []
        start = 0
        while start + 8 <= len(content):  # Each record's length stands before it and after it.
            (length,) = struct.unpack_from(self.order + "I", content, start)
            end = start + 4 + length
            if content[end : end + 4] != content[start : start + 4]:
                break
            self.items.append(content[start + 4 : end])
            start = end + 4
        self.unread = len(content) - start

    def sequence(self) -> ObsSequence:
        self.take(), self.take()
        types = {}
        for _ in self.claimed(self._unpack("i")[0], "types"):
            record = self.take()
            number = int.from_bytes(record[:4], "little" if self.order == "<" else "big")
            types[number] = record[4:].decode("latin-1").strip()
        copies, flags, count, _ = self._unpack("4i")
        self.claimed(count, "observations")
        names = [
            self.take().decode("latin-1").strip() for _ in self.claimed(copies + flags, "copies")
        ]
        self._unpack("2i")
        single = self.at < len(self.items) and len(self.items[self.at]) == 4
        self.real = "f" if single else "d"
        copy = observed_copy(names) or 0
        width = len(names)
        observations = [
            self._observation(copy, width, types, last) for last in self.numbered(count, width)
        ]
        if self.unread:
            self.fail(f"{self.unread} bytes follow that are not a record")
        return ObsSequence(types, names, observations)

    def revised(self, content: bytes, revisions: Mapping[Items, Revision]) -> bytes:
        ends = [end - 4 for end in accumulate(len(item) + 8 for item in self.items)]
        new = bytearray(content)
        for items, revision in revisions.items():
            real = "f" if len(self.items[items.value]) == 4 else "d"
            for record, number, code in zip(items, revision, (real, "i", real), strict=True):
                layout = struct.Struct(self.order + code)
                layout.pack_into(new, ends[record] - layout.size, number)
        return bytes(new)

    def _observation(self, copy: int, width: int, types: dict[int, str], last: bool) -> Observation:
        values = [self._unpack(self.real)[0] for _ in range(width)]
        link = self.at
        group = self._unpack("3i")[2]
        place = self._place()
        kind = self._unpack("i")[0]
        end = max(self._next_start(link, width), self.at + 2)
        if last and end < len(self.items):
            self.fail("more follows than the header's count")
        beam = []
        if types.get(kind) == RADIAL:
            self._place()
            beam = [*self._unpack(3 * self.real), *self._unpack(self.real)]
        channel = nan
        excess = any(_EXCESS_PHASE in item for item in self.items[self.at : end - 2])
        if self.at < end - 2 and self.take().strip() in _ANGLES:
            self.take()
            channel = self._unpack("4i")[3]
        self.at = end - 2
        seconds = self.seconds(*self._unpack("2i"))
        variance = self._unpack(self.real)[0]
        items = Items(link - width + copy, link, end - 1)
        return Observation(
            values, place, kind, beam, channel, excess, seconds, variance, group, items
        )

    def _next_start(self, link: int, width: int) -> int:
        """Where records next have the lengths of those that led up to this observation's kind."""
        lengths = [len(item) for item in self.items[link - width : link + 3]]
        for start in range(link + 5, min(link + _MOST_EXTRA_RECORDS, len(self.items))):
            ahead = self.items[start : start + len(lengths)]
            if len(ahead) == len(lengths) and list(map(len, ahead)) == lengths:
                return start
        return len(self.items)

    def _place(self) -> list[float]:
        """Reals, which on the sphere are followed by the kind of vertical coordinate."""
        record = self.take()
        size = struct.calcsize(self.real)
        self.at -= 1
        on_sphere = len(record) == 3 * size + 4
        return list(
            self._unpack(3 * self.real + "i" if on_sphere else len(record) // size * self.real)
        )

    def _unpack(self, layout: str) -> tuple:
        record = self.take()
        size = struct.calcsize(self.order + layout)
        if len(record) != size:
            self.fail(f"it has {len(record)} bytes where {size} belong")
        return struct.unpack(self.order + layout, record)
