"""The record framing of pcap and pcapng: where each frame lies, its time and its length on the wire."""

import struct
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from trafficgen.errors import InputError
from trafficgen.files.compression import MAX_PACKETS, CutShortError, pieces
from trafficgen.jit import kernel
from trafficgen.packets import Ints
from trafficgen.units import MAX_PACKET_BYTES, PS_PER_S

Bytes = NDArray[np.uint8]

MAX_RECORD_BYTES = MAX_PACKET_BYTES + 2**17
MAX_INTERFACES = 2**15
#: No power of two, at which a table's rows would all compete for the same lines of the processor's cache.
BATCH = 33_000
#: The rows of a batch of records.
SECONDS, PS, SIZE, INTERFACE, LINK_TYPE, START, END = range(7)
#: More rows, where a record tells: its direction; the frames that the capture tool missed before it; the
#: interface that the frame's own header names, or -1; and how much longer its link header was on the wire.
DIRECTION, MISSED, INDEX, UNSEEN_BYTES, ROWS = range(7, 12)
#: The directions, numbered as in pcapng; 0 is unknown.
IN, OUT = 1, 2

# Magic number -> big-endian?, picoseconds per tick, bytes of a record's header.
_PCAP = {
    magic.to_bytes(4, order): (order == "big", tick_ps, header)
    for magic, tick_ps, header in ((0xA1B2C3D4, 10**6, 16), (0xA1B23C4D, 1000, 16), (0xA1B2CD34, 10**6, 24))
    for order in ("big", "little")
}
_SECTION_MAGIC = b"\n\r\r\n"
_SECTION, _INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _STATISTICS, _PACKET = 0x0A0D0D0A, 1, 2, 3, 5, 6
_FLAGS_OPTION, _DROP_COUNT_OPTION = 2, 4
#: In a statistics block: frames dropped by the interface, and by the operating system.
_DROP_OPTIONS = (5, 7)
# Why a compiled scan stopped.
_MORE, _FULL, _DESCRIPTION, _BAD_LENGTH, _BAD_SIZE, _BAD_INTERFACE = range(6)
_FAULTS = {
    _BAD_LENGTH: f"has an impossible length (a record holds at most {MAX_PACKET_BYTES >> 20} MiB)",
    _BAD_SIZE: f"claims a frame of more than {MAX_PACKET_BYTES >> 20} MiB",
    _BAD_INTERFACE: "names an interface that the file does not describe",
}
_FAR_SECONDS = 2**60
_USUAL_SNAP_BYTES = 2**18


def is_capture(start: bytes) -> bool:
    return start[:4] in _PCAP or start[:4] == _SECTION_MAGIC


@dataclass(frozen=True)
class Interface:
    name: str
    link_type: int
    ticks_per_second: int = 10**6
    offset_seconds: int = 0


class Records:
    """One pass over a capture, in bounded memory. Raises InputError if it is no capture, or damaged.

    Iterating yields a buffer and an int64 table [ROWS, frames], whose START and END point into the buffer.
    Both are overwritten by the next step. The attributes are complete once the pass has ended.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        #: Numbered through all sections, as Wireshark does.
        self.interfaces: list[Interface] = []
        self.cut_short = False
        #: By interface: the frames that the tool missed, as its statistics blocks and its records count them.
        self._missed_by_statistics, self._missed_by_records = Counter[int](), Counter[int]()
        self._counts = np.zeros(3, dtype=np.int64)
        self._pieces = pieces(path)
        self._data = np.empty(2**22, dtype=np.uint8)
        self._at = self._end = self._passed = self._sections = 0
        self._table = np.empty((ROWS, BATCH), dtype=np.int64)
        self._big = False
        self._first_of_section = 0
        self._clocks = np.empty((MAX_INTERFACES, 3), dtype=np.int64)

    @property
    def untimed(self) -> int:
        """Frames that have no time, which are left out."""
        return int(self._counts[0])

    @property
    def empty(self) -> int:
        """Frames of no length, which are left out."""
        return int(self._counts[1])

    @property
    def odd_times(self) -> int:
        """Frames whose fraction of a second is too large, as when nanoseconds are marked as microseconds."""
        return int(self._counts[2])

    def count_missed(self, table: Ints) -> None:
        """Add up a batch's MISSED row, which pseudo-headers may also have filled."""
        for interface, count in table[:, table[MISSED] > 0][[INTERFACE, MISSED]].T.tolist():
            self._missed_by_records[interface] += count

    def missed(self, interface: int) -> int:
        """Frames that the capture tool dropped. Records and statistics blocks may count the same ones."""
        return max(self._missed_by_statistics[interface], self._missed_by_records[interface])

    def __iter__(self) -> Iterator[tuple[Bytes, Ints]]:
        self._fill()
        start = self._data[: min(self._end, 24)].tobytes()
        if not start and not self.cut_short:
            raise InputError(f"{self.path}: is empty")
        if len(start) < 24 and (is_capture(start) or self.cut_short):
            raise InputError(f"{self.path}: is cut short inside its header, and holds no packets")
        if not is_capture(start):
            is_text = start.startswith((b"\xff\xfe", b"\xef\xbb\xbf")) or min(start) >= 9
            mend = "for a table of packets use traffic=trace" if is_text else "convert it with editcap"
            raise InputError(f"{self.path}: is not a pcap or pcapng capture; {mend}")
        pcap = _PCAP.get(start[:4])
        if pcap:
            # The upper bits of the link type say whether frames end in a checksum.
            link_type = struct.unpack_from(">I" if pcap[0] else "<I", start, 20)[0] & 0xFFFF
            self.interfaces.append(Interface("", link_type))
            self._at = 24
        while True:
            place = self._data, self._at, self._end, self._table, self._counts
            if pcap:
                self._at, count, stop = _scan_pcap(*place, *pcap, link_type)
            else:
                clocks = self._clocks[self._first_of_section : len(self.interfaces)]
                self._at, count, stop = _scan_pcapng(*place, self._big, clocks, self._first_of_section)
            if count:
                yield self._data, self._table[:, :count]
            if stop in _FAULTS:
                raise self._damage(_FAULTS[stop])
            if self.untimed + self.empty > MAX_PACKETS:
                raise InputError(f"{self.path}: has over {MAX_PACKETS:,} frames with no time or no length")
            if stop == _DESCRIPTION:
                self._describe()
            elif stop == _MORE and not self._fill():
                self.cut_short |= self._at < self._end
                return

    def _fill(self) -> bool:
        """Move what is left to the front of the buffer and read more. False at the end of the file."""
        left = self._end - self._at
        self._data[:left] = self._data[self._at : self._end]
        self._passed += self._at
        self._at, self._end = 0, left
        try:
            for piece in self._pieces:
                end = self._end + len(piece)
                if end > len(self._data):
                    self._data = np.resize(self._data, 2 * end)
                self._data[self._end : end] = np.frombuffer(piece, dtype=np.uint8)
                self._end = end
                if end - left >= 2**20:
                    break
        except CutShortError:
            self.cut_short = True
        return self._end > left

    def _damage(self, what: str) -> InputError:
        return InputError(
            f"{self.path}, byte {self._passed + self._at:,}: the capture is damaged: a record {what}; "
            "copy it again, or save its readable part with editcap"
        )

    def _describe(self) -> None:
        """Take in a section, interface or statistics block, which the scan has found whole."""
        head = self._data[self._at : self._at + 12].tobytes()
        is_section = head.startswith(_SECTION_MAGIC)
        if is_section:
            self._big = head[8] == 0x1A
        order = ">" if self._big else "<"
        length = struct.unpack_from(order + "I", head, 4)[0]
        body = self._data[self._at + 8 : self._at + length - 4].tobytes()
        if struct.unpack_from(order + "I", head)[0] == _STATISTICS:
            self._note_statistics(body, order)
            self._at += (length + 3) // 4 * 4
            return
        if len(body) < 8 or (is_section and struct.unpack_from(order + "IH", body) != (0x1A2B3C4D, 1)):
            raise self._damage("is no pcapng 1 section or interface")
        if max(len(self.interfaces), self._sections) >= MAX_INTERFACES:
            raise InputError(
                f"{self.path}: has more than {MAX_INTERFACES:,} interfaces or sections, the limit"
            )
        if is_section:
            self._sections += 1
            self._first_of_section = len(self.interfaces)
        else:
            interface = self._interface(body, order)
            clock = interface.link_type, interface.ticks_per_second, interface.offset_seconds
            self._clocks[len(self.interfaces)] = clock
            self.interfaces.append(interface)
        self._at += length

    def _note_statistics(self, body: bytes, order: str) -> None:
        """The counts run from the start of the capture, so the highest stands."""
        counts = [
            struct.unpack(order + "q", value)[0]
            for code, value in _options(body, 12, order)
            if code in _DROP_OPTIONS and len(value) == 8
        ]
        if counts:
            number = self._first_of_section + struct.unpack_from(order + "I", body)[0]
            self._missed_by_statistics |= Counter({number: sum(max(each, 0) for each in counts)})

    def _interface(self, body: bytes, order: str) -> Interface:
        name, ticks, offset = "", 10**6, 0
        for code, value in _options(body, 8, order):
            if code == 2:
                name = "".join(filter(str.isprintable, value[:200].decode(errors="replace")))
            elif code == 9 and value:
                ticks = 2 ** (value[0] & 0x7F) if value[0] & 0x80 else 10 ** value[0]
            elif code == 14 and len(value) == 8:
                offset = struct.unpack(order + "q", value)[0]
        if ticks > 2**62 or abs(offset) > _FAR_SECONDS:
            raise self._damage("gives an interface an impossible clock")
        return Interface(name, struct.unpack_from(order + "H", body)[0], ticks, offset)


def _options(body: bytes, at: int, order: str) -> Iterator[tuple[int, bytes]]:
    while at + 4 <= len(body):
        code, length = struct.unpack_from(order + "HH", body, at)
        if code == 0:
            return
        yield code, body[at + 4 : at + 4 + length]
        at += 4 + (length + 3) // 4 * 4


@kernel
def _u32(data: Bytes, at: int, big: bool) -> int:
    a, b, c, d = np.int64(data[at]), np.int64(data[at + 1]), np.int64(data[at + 2]), np.int64(data[at + 3])
    return int(a << 24 | b << 16 | c << 8 | d if big else d << 24 | c << 16 | b << 8 | a)


@kernel
def _two_u16(data: Bytes, at: int, big: bool) -> tuple[int, int]:
    both = _u32(data, at, big)
    return (both >> 16, both & 0xFFFF) if big else (both & 0xFFFF, both >> 16)


@kernel
def _packet_options(data: Bytes, at: int, end: int, big: bool) -> tuple[int, int]:
    """The direction, and the count of missed frames."""
    direction = missed = 0
    while at + 8 <= end:
        code, length = _two_u16(data, at, big)
        if code == 0:
            break
        if code == _FLAGS_OPTION and length == 4:
            direction = _u32(data, at + 4, big) & 3
        elif code == _DROP_COUNT_OPTION and length == 8 and at + 12 <= end:
            low, high = _u32(data, at + 4 + 4 * big, big), _u32(data, at + 8 - 4 * big, big)
            # All ones stands for a count that is not known.
            missed = 0 if high else low
        at += 4 + (length + 3) // 4 * 4
    return direction % 3, missed


@kernel
def _scan_pcap(
    data: Bytes, at: int, end: int, out: Ints, counts: Ints, big: bool, tick_ps: int, header: int, link: int
) -> tuple[int, int, int]:
    count = 0
    while at + header <= end:
        if count == out.shape[1]:
            return at, count, _FULL
        captured, size = _u32(data, at + 8, big), _u32(data, at + 12, big)
        # Without the second test, a damaged length would pass for a file that is cut short.
        if captured > MAX_PACKET_BYTES or captured > max(size, _USUAL_SNAP_BYTES):
            return at, count, _BAD_LENGTH
        if size > MAX_PACKET_BYTES:
            return at, count, _BAD_SIZE
        if at + header + captured > end:
            break
        if size or captured:
            ps = _u32(data, at + 4, big) * tick_ps
            counts[2] += ps > PS_PER_S
            out[SECONDS, count], out[PS, count] = _u32(data, at, big) + ps // PS_PER_S, ps % PS_PER_S
            out[SIZE, count], out[INTERFACE, count], out[LINK_TYPE, count] = size or captured, 0, link
            out[START, count], out[END, count] = at + header, at + header + captured
            out[DIRECTION, count], out[MISSED, count], out[INDEX, count], out[UNSEEN_BYTES, count] = (
                0,
                0,
                -1,
                0,
            )
            count += 1
        else:
            counts[1] += 1
        at += header + captured
    return at, count, _MORE


@kernel
def _scan_pcapng(
    data: Bytes, at: int, end: int, out: Ints, counts: Ints, big: bool, clocks: Ints, first: int
) -> tuple[int, int, int]:
    count = 0
    while at + 12 <= end:
        if count == out.shape[1]:
            return at, count, _FULL
        kind = _u32(data, at, big)
        order = data[at + 8] == 0x1A if kind == _SECTION else big
        length = _u32(data, at + 4, order)
        if length < 12 or length > MAX_RECORD_BYTES:
            return at, count, _BAD_LENGTH
        # Some writers leave the padding out of the length.
        padded = (length + 3) // 4 * 4
        if at + padded > end:
            break
        if (_u32(data, at + padded - 4, order) + 3) // 4 * 4 != padded:
            return at, count, _BAD_LENGTH
        if kind in (_SECTION, _INTERFACE):
            return at, count, _DESCRIPTION if length == padded else _BAD_LENGTH
        if kind == _STATISTICS:
            return at, count, _DESCRIPTION
        if kind == _SIMPLE_PACKET:
            counts[0] += 1
        elif kind in (_PACKET, _OLD_PACKET):
            if length < 32 or _u32(data, at + 20, big) > length - 32:
                return at, count, _BAD_LENGTH
            captured, size = _u32(data, at + 20, big), _u32(data, at + 24, big)
            interface = _u32(data, at + 8, big)
            direction, missed = _packet_options(data, at + 28 + (captured + 3) // 4 * 4, at + length - 4, big)
            if kind == _OLD_PACKET:
                interface, missed = _two_u16(data, at + 8, big)
                missed = 0 if missed == 0xFFFF else missed
            if max(size, captured) > MAX_PACKET_BYTES:
                return at, count, _BAD_SIZE
            if interface >= len(clocks):
                return at, count, _BAD_INTERFACE
            if size or captured:
                ticks = np.uint64(_u32(data, at + 12, big) << 32 | _u32(data, at + 16, big))
                per_second = np.uint64(clocks[interface, 1])
                seconds = min(ticks // per_second, np.uint64(_FAR_SECONDS))
                out[SECONDS, count] = np.int64(seconds) + clocks[interface, 2]
                # A float is exact here: the fraction has at most 12 digits that count.
                ps = round((ticks % per_second) * (PS_PER_S / per_second))
                out[PS, count] = min(ps, PS_PER_S - 1)
                out[SIZE, count], out[INTERFACE, count] = size or captured, first + interface
                out[LINK_TYPE, count] = clocks[interface, 0]
                out[START, count], out[END, count] = at + 28, at + 28 + captured
                out[DIRECTION, count], out[MISSED, count] = direction, missed
                out[INDEX, count], out[UNSEEN_BYTES, count] = -1, 0
                count += 1
            else:
                counts[1] += 1
        at += padded
    return at, count, _MORE
