"""Frames and capture files, built byte by byte."""

import struct
from ipaddress import ip_address

MACS = bytes.fromhex("020000000002020000000001")


def udp(sport=1000, dport=53, payload=b""):
    return struct.pack(">4H", sport, dport, 8 + len(payload), 0) + payload


def tcp(sport=1000, dport=80, payload=b""):
    return struct.pack(">2H2I2B3H", sport, dport, 0, 0, 0x50, 0x10, 1000, 0, 0) + payload


def ipv4(
    body, src="10.0.0.1", dst="10.0.0.2", protocol=17, dscp=0, ident=0, place=0, options=b"", ecn=0, ttl=64
):
    header = 20 + len(options)
    fields = 0x40 | header // 4, dscp << 2 | ecn, header + len(body), ident, place, ttl, protocol, 0
    return struct.pack(">2B3H2BH", *fields) + ip_address(src).packed + ip_address(dst).packed + options + body


def ipv6(body, src="2001:db8::1", dst="2001:db8::2", protocol=17, dscp=0, ecn=0):
    fixed = struct.pack(">IH2B", 6 << 28 | dscp << 22 | ecn << 20, len(body), protocol, 64)
    return fixed + ip_address(src).packed + ip_address(dst).packed + body


def ethernet(body, kind=0x0800):
    return MACS + kind.to_bytes(2) + body


def cooked(body, version=2, index=2, outgoing=False, hardware=1, protocol=0x0800):
    """Under Linux's SLL or SLL2 header."""
    if version == 1:
        return struct.pack(">3H8xH", 4 * outgoing, hardware, 6, protocol) + body
    return struct.pack(">H2xIH2B8x", protocol, index, hardware, 4 * outgoing, 6) + body


FRAME = ethernet(ipv4(udp(payload=bytes(22))))


def pcap(records, link_type=1, order="<", nano=False):
    """Records are (nanoseconds, captured bytes) or (nanoseconds, captured bytes, length on the wire)."""
    parts = [struct.pack(order + "I2H4I", 0xA1B23C4D if nano else 0xA1B2C3D4, 2, 4, 0, 0, 65535, link_type)]
    for ns, data, *size in records:
        seconds, rest = divmod(ns, 10**9)
        stamp = seconds, rest if nano else rest // 1000
        parts += [struct.pack(order + "4I", *stamp, len(data), *(size or [len(data)])), data]
    return b"".join(parts)


def _padded(data):
    return data + bytes(-len(data) % 4)


def block(kind, body, order="<"):
    length = struct.pack(order + "I", len(_padded(body)) + 12)
    return struct.pack(order + "I", kind) + length + _padded(body) + length


def section(order="<"):
    return block(0x0A0D0D0A, struct.pack(order + "I2Hq", 0x1A2B3C4D, 1, 0, -1), order)


def interface(link_type=1, name=None, resolution=None, offset=None, order="<"):
    options = {
        2: name and name.encode(),
        9: resolution and bytes([resolution]),
        14: offset and struct.pack(order + "q", offset),
    }
    body = b"".join(
        struct.pack(order + "2H", code, len(value)) + _padded(value)
        for code, value in options.items()
        if value
    )
    return block(1, struct.pack(order + "2HI", link_type, 0, 0) + body, order)


def packet(ticks, data=FRAME, size=None, on=0, order="<", options=b""):
    fields = on, ticks >> 32, ticks & 0xFFFFFFFF, len(data), size or len(data)
    return block(6, struct.pack(order + "5I", *fields) + _padded(data) + options, order)


def pcapng(records, order="<"):
    packets = (packet(*record, order=order) for record in records)
    return section(order) + interface(resolution=9, order=order) + b"".join(packets)
