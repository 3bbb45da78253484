"""The headers that capture tools put before a frame. They were never on the wire, so they add no size.

The layouts are those of tcpdump.org's list of link-layer header types.
"""

import numpy as np

from trafficgen.captures import records
from trafficgen.captures.records import Bytes
from trafficgen.jit import kernel
from trafficgen.packets import Ints

ETHERNET, PPP, RAW_IP, WIFI = 1, 9, 101, 105
#: Made-up link types: a frame that cannot be decoded, 802.11 with padding after its header, and, plus an
#: EtherType, a packet whose link header the capture does not hold.
UNDECODED, PADDED_WIFI, BY_ETHERTYPE = -1, -2, 0x10000

_NULL, _LOOP, _ENC, _SLL, _PFLOG, _PRISM, _RADIOTAP, _AVS = 0, 108, 109, 113, 117, 119, 127, 163
_JUNIPER, _PPI, _ERF, _PPP_WITH_DIRECTION, _HDLC_WITH_DIRECTION, _IPNET = 178, 192, 197, 204, 205, 226
_NFLOG, _NETANALYZER, _NETANALYZER_TRANSPARENT, _PKTAP, _MPACKET, _SLL2 = 239, 240, 241, 258, 274, 276
LINK_TYPES = (
    *(_NULL, _LOOP, _ENC, _SLL, _PFLOG, _PRISM, _RADIOTAP, _AVS, _JUNIPER, _PPI, _ERF, _PPP_WITH_DIRECTION),
    *(_HDLC_WITH_DIRECTION, _IPNET, _NFLOG, _NETANALYZER, _NETANALYZER_TRANSPARENT, _PKTAP, _MPACKET, _SLL2),
)

_ARPHRD_ETHERNET, _ARPHRD_LOOPBACK, _ARPHRD_WIFI, _ARPHRD_PRISM, _ARPHRD_RADIOTAP = 1, 772, 801, 802, 803
_SENT_BY_US = 4
_ETHERNET_HEADER = 14
_ERF_ETHERNET, _ERF_HDLC, _ERF_IP, _ERF_NO_FRAME = (
    (2, 11, 16, 20),
    (1, 10, 15, 19),
    (22, 23),
    (13, 14, 27, 48),
)
#: In the other types the loss counter's field holds a colour.
_ERF_WITH_LOSS_COUNTER = (1, 2, 22, 23)
_AVS_MAGIC, _PRISM_MAGIC, _JUNIPER_MAGIC = (0x80211001, 0x80211002), (0x41, 0x44), 0x4D4743
_JUNIPER_IP, _JUNIPER_MPLS = (2, 3, 6, 7), (4, 5, 8, 32)
_NFLOG_PACKET = 9
_MAX_NESTING = 4


@kernel
def big_endian(data: Bytes, at: int, length: int) -> int:
    value = 0
    for index in range(at, at + length):
        value = value << 8 | np.int64(data[index])  # type: ignore[assignment]
    return value


@kernel
def _little_endian(data: Bytes, at: int, length: int) -> int:
    value = 0
    for index in range(length):
        value |= np.int64(data[at + index]) << 8 * index  # type: ignore[assignment]
    return value


@kernel
def _host_order(data: Bytes, at: int, length: int) -> int:
    """A small number in the byte order of the machine that captured: the wrong order makes it larger."""
    return min(big_endian(data, at, length), _little_endian(data, at, length))


@kernel
def wifi_header_bytes(data: Bytes, at: int) -> int:
    """Of a data frame."""
    four_addresses, qos, control = data[at + 1] & 3 == 3, data[at] >= 0x80, data[at + 1] >= 0x80
    return 24 + 6 * four_addresses + 2 * qos + 4 * (qos and control)


@kernel
def _radiotap_flags(data: Bytes, start: int, end: int) -> int:
    present, at = data[start + 4], start + 8
    while at <= end and data[at - 1] & 0x80:
        at += 4
    if present & 1:
        # The timer comes first: 8 bytes, aligned to 8 from the header's start.
        at += -(at - start) % 8 + 8
    return int(data[at]) if present & 2 and at < end else 0


@kernel
def _wifi_padding(data: Bytes, at: int, end: int, size: int, has_checksum: bool) -> int:
    """What a driver put after the 802.11 header, to align the body to 4 bytes."""
    if at + 2 > end:
        return 0
    is_data, is_acknowledgement = data[at] & 0x0C == 0x08, data[at] in (0xC4, 0xD4)
    header = wifi_header_bytes(data, at) if is_data else 10 if is_acknowledgement else 0
    padding = -header % 4
    return padding if size >= header + padding + 4 * has_checksum else 0


@kernel
def _juniper_header(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """Old releases write no header. Where the link's own is left out, a protocol number stands for it."""
    if big_endian(data, at, 3) != _JUNIPER_MAGIC:
        return 0, ETHERNET
    length = 6 + big_endian(data, at + 4, 2) if data[at + 3] & 0x80 else 4
    if not data[at + 3] & 2:
        return length, ETHERNET
    protocol = _host_order(data, at + length, 4) if at + length + 4 <= end else 0
    if protocol in _JUNIPER_MPLS:
        return length + 4, BY_ETHERTYPE + 0x8847
    return length + 4, RAW_IP if protocol in _JUNIPER_IP else UNDECODED


@kernel
def _plain_header(data: Bytes, at: int, end: int, link_type: int) -> tuple[int, int]:
    """The length of a header that only has to be skipped, and the link type of what follows."""
    held = end - at
    if link_type in (_NULL, _LOOP) and held >= 4:
        # Some systems write an EtherType or a PPP header in place of the address family.
        if big_endian(data, at, 2) == 0xFF03:
            return 0, PPP
        is_ip = big_endian(data, at + 2, 2) in (0x0800, 0x86DD)
        return 4, RAW_IP if is_ip or _host_order(data, at, 4) in (2, 10, 23, 24, 28, 30) else UNDECODED
    if link_type in (_PRISM, _AVS) and held >= 8:
        # Some drivers leave the header off the frames that they send.
        is_there = big_endian(data, at, 4) in _AVS_MAGIC or _host_order(data, at, 4) in _PRISM_MAGIC
        return _host_order(data, at + 4, 4) if is_there else 0, WIFI
    if link_type == _PPI and held >= 8:
        return _little_endian(data, at + 2, 2), _little_endian(data, at + 4, 4) & 0xFFFF
    if link_type == _PKTAP and held >= 12:
        return _host_order(data, at, 4), _host_order(data, at + 8, 4) & 0xFFFF
    if link_type == _PFLOG and held >= 1:
        return (big_endian(data, at, 1) + 3) // 4 * 4, RAW_IP
    if link_type == _JUNIPER and held >= 6:
        return _juniper_header(data, at, end)
    if link_type in (_PPP_WITH_DIRECTION, _HDLC_WITH_DIRECTION):
        return 1, PPP
    if link_type in (_ENC, _IPNET):
        return 12 if link_type == _ENC else 24, RAW_IP
    if link_type in (_NETANALYZER, _NETANALYZER_TRANSPARENT, _MPACKET):
        # The last two hold the preamble, which no other Ethernet capture counts.
        return 4 if link_type == _NETANALYZER else 8 if link_type == _MPACKET else 12, ETHERNET
    return 0, UNDECODED


@kernel
def _skip(frame: Ints, length: int, link_type: int) -> None:
    frame[records.START] = min(frame[records.START] + length, frame[records.END])
    frame[records.SIZE] -= length
    frame[records.LINK_TYPE] = link_type


@kernel
def _resize(frame: Ints, change: int) -> None:
    frame[records.SIZE] += change
    frame[records.UNSEEN_BYTES] += change


@kernel
def _strip_linux(data: Bytes, frame: Ints) -> None:
    """Linux's "cooked" header stands in place of the link's own, whose length is put back."""
    at = frame[records.START]
    if frame[records.LINK_TYPE] == _SLL:
        length, protocol = 16, big_endian(data, at + 14, 2)
        hardware, packet_type = big_endian(data, at + 2, 2), big_endian(data, at, 2)
    else:
        length, protocol = 20, big_endian(data, at, 2)
        hardware, packet_type = big_endian(data, at + 8, 2), big_endian(data, at + 10, 1)
        frame[records.INDEX] = big_endian(data, at + 4, 4) & 0x7FFFFFFF
    frame[records.DIRECTION] = records.OUT if packet_type == _SENT_BY_US else records.IN
    if hardware in (_ARPHRD_WIFI, _ARPHRD_PRISM, _ARPHRD_RADIOTAP):
        _skip(frame, length, (WIFI, _PRISM, _RADIOTAP)[hardware - _ARPHRD_WIFI])
        return
    _skip(frame, length, BY_ETHERTYPE + protocol)
    if hardware in (_ARPHRD_ETHERNET, _ARPHRD_LOOPBACK):
        _resize(frame, _ETHERNET_HEADER)


@kernel
def _strip_radiotap(data: Bytes, frame: Ints) -> None:
    at, end = frame[records.START], frame[records.END]
    length = _little_endian(data, at + 2, 2)
    flags = _radiotap_flags(data, at, min(at + length, end))
    _skip(frame, length, PADDED_WIFI if flags & 0x20 else WIFI)
    if flags & 0x20:
        _resize(frame, -_wifi_padding(data, at + length, end, frame[records.SIZE], flags & 0x10 != 0))


@kernel
def _strip_erf(data: Bytes, frame: Ints) -> None:
    """An Endace record states the length on the wire, the card's port, and the frames lost before it."""
    at, end = frame[records.START], frame[records.END]
    kind, more, length = data[at + 8] & 0x7F, data[at + 8] & 0x80, 16
    while more and at + length + 8 <= end:
        more, length = data[at + length] & 0x80, length + 8
    if kind in _ERF_ETHERNET:
        _skip(frame, length + 2, ETHERNET)
    else:
        _skip(frame, length, PPP if kind in _ERF_HDLC else RAW_IP if kind in _ERF_IP else UNDECODED)
    frame[records.SIZE] = 0 if kind in _ERF_NO_FRAME else big_endian(data, at + 14, 2)
    frame[records.INDEX] = data[at + 9] & 3
    if kind in _ERF_WITH_LOSS_COUNTER:
        frame[records.MISSED] = big_endian(data, at + 12, 2)


@kernel
def _strip_nflog(data: Bytes, frame: Ints) -> None:
    """The packet is one of a list of attributes. It is padded, and the firewall's rule may have cut it."""
    at, end = frame[records.START] + 4, frame[records.END]
    while at + 4 <= end:
        # A length cannot show the byte order, but a type is below 256.
        length = big_endian(data, at, 2) if data[at + 2] == 0 else _little_endian(data, at, 2)
        if _host_order(data, at + 2, 2) == _NFLOG_PACKET:
            frame[records.START], frame[records.END] = at + 4, min(end, at + max(length, 4))
            frame[records.SIZE] = max(length - 4, _ip_length(data, at + 4, frame[records.END]))
            frame[records.LINK_TYPE] = RAW_IP
            return
        at += max(4, (length + 3) // 4 * 4)
    frame[records.LINK_TYPE] = UNDECODED


@kernel
def _ip_length(data: Bytes, at: int, end: int) -> int:
    version = data[at] >> 4 if at + 6 <= end else 0
    if version == 4:
        return big_endian(data, at + 2, 2)
    return 40 + big_endian(data, at + 4, 2) if version == 6 else 0


@kernel
def strip_pseudo_headers(data: Bytes, table: Ints) -> None:
    """Make a table of records describe the frames within. A record that holds none gets a SIZE below 1."""
    for row in range(table.shape[1]):
        for _ in range(_MAX_NESTING):
            link_type = table[records.LINK_TYPE, row]
            if link_type == ETHERNET or link_type not in LINK_TYPES:
                break
            frame = table[:, row]
            at, end = frame[records.START], frame[records.END]
            if (link_type == _SLL and at + 16 <= end) or (link_type == _SLL2 and at + 20 <= end):
                _strip_linux(data, frame)
            elif link_type == _RADIOTAP and at + 8 <= end:
                _strip_radiotap(data, frame)
            elif link_type == _ERF and at + 16 <= end:
                _strip_erf(data, frame)
            elif link_type == _NFLOG:
                _strip_nflog(data, frame)
            else:
                length, inner = _plain_header(data, at, end, link_type)
                _skip(frame, length, inner)
