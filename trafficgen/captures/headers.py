"""A compiled walk through each frame's headers, down to its ports."""

import numpy as np

from trafficgen.captures import pseudo_headers, records
from trafficgen.captures.pseudo_headers import (
    BY_ETHERTYPE,
    ETHERNET,
    PADDED_WIFI,
    RAW_IP,
    WIFI,
    big_endian,
    wifi_header_bytes,
)
from trafficgen.captures.records import Bytes
from trafficgen.jit import kernel
from trafficgen.packets import Ints

#: The columns of a flow's key. Addresses take two words each, high and low.
SRC, DST, PROTOCOL, KEY_WORDS = 0, 2, 4, 5
#: The rows of `dissect`'s details. A fragment's is its datagram's id * 4 + FIRST or LATER; else 0. A VLAN
#: priority or MPLS traffic class is that of the outermost tag or label, or -1. CONTENT is a hash.
TOS, LINK_BYTES, HEADER_BYTES, IP_BYTES, FRAGMENT, VLAN_PRIORITY, MPLS_CLASS, HOPS, CONTENT, DETAILS = range(
    10
)
FIRST, LATER = 1, 2
#: What a flow's addresses are.
NO_ADDRESS, MAC, IPV4, IPV6 = 0, 2, 4, 6

_PPPOE_LINK, _MPLS_LINK = 51, 219
_RAW_LINKS, _PPP_LINKS = (12, 14, RAW_IP, 228, 229), (pseudo_headers.PPP, 50, 104)
KNOWN_LINK_TYPES = frozenset((ETHERNET, _PPPOE_LINK, _MPLS_LINK, WIFI)).union(
    _RAW_LINKS, _PPP_LINKS, pseudo_headers.LINK_TYPES
)

# EtherTypes, and made-up ones above their range for layers that have none.
_IPV4, _IPV6, _PPPOE, _LLC, _NOTHING, _FRAME, _PPP = 0x0800, 0x86DD, 0x8864, 4, 0, 0x10000, 0x10001
_VLANS, _MPLS = (0x8100, 0x88A8, 0x9100, 0x9200), (0x8847, 0x8848)
_TCP, _UDP, _IPV6_FRAGMENT, _AUTHENTICATION = 6, 17, 44, 51
_WITH_PORTS = (_TCP, _UDP, 33, 132, 136)
_IPV6_OPTIONS = (0, 43, 60, 135, 139, 140)
_MAX_LAYERS = 32


@kernel
def _first_layer(data: Bytes, at: int, end: int, link_type: int) -> tuple[int, int]:
    """What follows the link's own header, and where."""
    if link_type == ETHERNET:
        return _FRAME, at
    if link_type >= BY_ETHERTYPE:
        return link_type - BY_ETHERTYPE, at
    if link_type in _RAW_LINKS:
        return _IPV4, at
    if link_type in _PPP_LINKS:
        return _PPP, at
    if link_type == _PPPOE_LINK:
        return _PPPOE, at
    if link_type == _MPLS_LINK:
        return _MPLS[0], at
    # Only a data frame that is not encrypted shows its packet.
    if (
        link_type in (WIFI, PADDED_WIFI)
        and at + 24 <= end
        and data[at] & 0x0C == 0x08
        and not data[at + 1] & 0x40
    ):
        header = wifi_header_bytes(data, at)
        return _LLC, at + header + (-header % 4 if link_type == PADDED_WIFI else 0)
    return _NOTHING, at


@kernel
def _network_layer(data: Bytes, at: int, end: int, link_type: int) -> tuple[int, int, int, int]:
    """The EtherType of what lies under all tags and labels, where it starts, VLAN_PRIORITY and MPLS_CLASS."""
    kind, at = _first_layer(data, at, end, link_type)
    vlan_priority = mpls_class = -1
    for _ in range(_MAX_LAYERS):
        if kind in (_IPV4, _IPV6):
            break
        if kind == _FRAME and at + 14 <= end:
            kind, at = big_endian(data, at + 12, 2), at + 14
            kind = _LLC if kind <= 1500 else kind
        elif kind in _VLANS and at + 4 <= end:
            if vlan_priority < 0:
                vlan_priority = big_endian(data, at, 1) >> 5
            kind, at = big_endian(data, at + 2, 2), at + 4
            kind = _LLC if kind <= 1500 else kind
        elif kind == _LLC and at + 8 <= end and big_endian(data, at, 6) == 0xAAAA03000000:
            kind, at = big_endian(data, at + 6, 2), at + 8
        elif kind in _MPLS and at + 5 <= end:
            if mpls_class < 0:
                mpls_class = big_endian(data, at + 2, 1) >> 1 & 7
            at += 4
            if data[at - 2] & 1:
                # MPLS does not name its payload. A zero marks the control word of an Ethernet pseudowire.
                kind, at = (_FRAME, at + 4) if data[at] >> 4 == 0 else (_IPV4, at)
        elif kind == _PPPOE and at + 6 <= end:
            kind, at = _PPP, at + 6
        elif kind == _PPP and at + 4 <= end:
            if data[at] in (0x0F, 0x8F) and data[at + 1] == 0:
                kind, at = big_endian(data, at + 2, 2), at + 4
                continue
            at += 2 * (big_endian(data, at, 2) == 0xFF03)
            width = 1 if data[at] & 1 else 2
            protocol, at = big_endian(data, at, width), at + width
            kind = _IPV4 if protocol in (0x21, 0x57) else _MPLS[0] if protocol in (0x281, 0x283) else _NOTHING
        else:
            break
    return kind & 0xFFFF, min(at, end), vlan_priority, mpls_class


@kernel
def _ipv6_payload(data: Bytes, at: int, end: int) -> tuple[int, int, int]:
    """The protocol under the extension headers, where it starts, and the FRAGMENT detail."""
    protocol, fragment = big_endian(data, at + 6, 1), 0
    at += 40
    for _ in range(_MAX_LAYERS):
        if at + 8 > end or fragment & LATER:
            break
        if protocol == _IPV6_FRAGMENT:
            length = 8
            fragment = big_endian(data, at + 4, 4) * 4 + (
                LATER if big_endian(data, at + 2, 2) >> 3 else FIRST
            )
        elif protocol == _AUTHENTICATION:
            length = 4 * big_endian(data, at + 1, 1) + 8
        elif protocol in _IPV6_OPTIONS:
            length = 8 * big_endian(data, at + 1, 1) + 8
        else:
            break
        protocol, at = big_endian(data, at, 1), at + length
    return protocol, at, fragment


@kernel
def _content(data: Bytes, at: int, end: int, family: int, protocol: int, identity: int) -> int:
    """A hash of `identity` and the first bytes from `at`, less ports and checksum; 0 if there is nothing."""
    is_transport = family >= IPV4 and protocol in (_TCP, _UDP)
    checksum = at + (16 if protocol == _TCP else 6) if is_transport else -2
    # IPv4's id tells packets apart, so fewer bytes do, which even a short snap length holds.
    stop = min(end, at + (20 if family == IPV4 else 32))
    value = identity
    for index in range(at + 4 * is_transport, stop):
        if not checksum <= index < checksum + 2:
            value = (value + 1 + np.int64(data[index])) * 0x100000001B3  # type: ignore[assignment]
    return value


@kernel
def dissect(data: Bytes, table: Ints, keys: Ints, details: Ints, head: Bytes, valid: Ints) -> None:
    """Fill `keys` [frames, KEY_WORDS], `details` [DETAILS, frames], `head` [frames, n], `valid` [frames].

    `table` describes the frames, with pseudo-headers stripped.
    A key's PROTOCOL word is family << 48 | protocol << 32 | source port << 16 | destination port.
    """
    for row in range(table.shape[1]):
        start, end, link_type = (
            table[records.START, row],
            table[records.END, row],
            table[records.LINK_TYPE, row],
        )
        kind, at, details[VLAN_PRIORITY, row], details[MPLS_CLASS, row] = _network_layer(
            data, start, end, link_type
        )
        version = data[at] >> 4 if kind in (_IPV4, _IPV6) and at < end else 0
        src_high = src_low = dst_high = dst_low = ports = tos = fragment = length = hops = identity = 0
        family, protocol, payload = NO_ADDRESS, kind, at
        if version == 4 and at + 20 <= end and data[at] & 15 >= 5:
            family, protocol, tos = IPV4, big_endian(data, at + 9, 1), big_endian(data, at + 1, 1)
            src_low, dst_low = big_endian(data, at + 12, 4), big_endian(data, at + 16, 4)
            payload, length = at + 4 * (big_endian(data, at, 1) & 15), big_endian(data, at + 2, 2)
            place = big_endian(data, at + 6, 2) & 0x3FFF
            hops, identity = big_endian(data, at + 8, 1), big_endian(data, at + 2, 4) << 16 | place
            if place:
                fragment = (protocol << 16 | big_endian(data, at + 4, 2)) * 4 + (
                    LATER if place & 0x1FFF else FIRST
                )
        elif version == 6 and at + 40 <= end:
            family, tos, length = IPV6, big_endian(data, at, 2) >> 4 & 255, big_endian(data, at + 4, 2)
            length += 40 * (length > 0)
            hops, identity = big_endian(data, at + 7, 1), length
            src_high, src_low = big_endian(data, at + 8, 8), big_endian(data, at + 16, 8)
            dst_high, dst_low = big_endian(data, at + 24, 8), big_endian(data, at + 32, 8)
            protocol, payload, fragment = _ipv6_payload(data, at, end)
        elif link_type == ETHERNET and start + 14 <= end:
            family, dst_low, src_low = MAC, big_endian(data, start, 6), big_endian(data, start + 6, 6)
        # The IP length cuts off a link's padding, but is zero in a frame that the card has yet to split.
        packet_end = min(end, at + length) if length >= 20 else end
        details[CONTENT, row] = _content(data, payload, packet_end, family, protocol, identity)
        if family >= IPV4 and not fragment & LATER and protocol in _WITH_PORTS and payload + 4 <= end:
            ports = big_endian(data, payload, 4)
            if protocol == _TCP:
                payload += max(20, big_endian(data, payload + 12, 1) >> 4 << 2 if payload + 13 <= end else 0)
            elif protocol == _UDP:
                payload += 8
        keys[row, SRC], keys[row, SRC + 1], keys[row, DST], keys[row, DST + 1] = (
            src_high, src_low, dst_high, dst_low,
        )  # fmt: skip
        keys[row, PROTOCOL] = family << 48 | protocol << 32 | ports
        details[TOS, row], details[FRAGMENT, row], details[HOPS, row] = tos, fragment, hops
        on_wire = table[records.UNSEEN_BYTES, row] - start
        details[LINK_BYTES, row], details[IP_BYTES, row] = at + on_wire, length
        details[HEADER_BYTES, row] = payload + on_wire if family >= IPV4 else 0
        valid[row] = min(head.shape[1], packet_end - at)
        for index in range(valid[row]):
            head[row, index] = data[at + index]
