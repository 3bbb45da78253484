"""Buffers: how much may wait, and which packet goes when that is passed. These are fitted, not learned."""

from collections.abc import Sequence

from device_models.structs import Struct

#: What a limit counts: all of the port, one band, or each flow of a band by itself.
SCOPES = ("port", "band", "flow")
PORT, BAND, FLOW = range(len(SCOPES))
#: Which packet is dropped: the one that arrives, or the newest or oldest of the longest queue.
VICTIMS = ("arrival", "newest", "oldest")
ARRIVAL, NEWEST, OLDEST = range(len(VICTIMS))
#: No more packets than this count after their release.
_LINGERING = 64


class Buffer(Struct):
    scope: int
    #: Ignored for the port's.
    band: int
    in_bytes: bool
    room: int
    victim: int
    #: For the port's: the bands in the order in which they give up packets. Without any, the longest does.
    yielding: list[int]
    #: For how long after its release a packet still takes up room, as it does while it is being read out.
    linger_ps: int
    #: A ring of such packets: when each stops counting, and for how much.
    until_ps: list[int]
    amounts: list[int]
    oldest: int
    lingering: int
    lingering_amount: int

    def __init__(
        self,
        scope: int,
        band: int,
        in_bytes: bool,
        room: int,
        victim: int,
        linger_ps: int,
        yielding: Sequence[int],
    ) -> None:
        self.scope, self.band, self.in_bytes, self.room, self.victim = scope, band, in_bytes, room, victim
        self.linger_ps, self.yielding = linger_ps, list(yielding)
        if linger_ps:
            self.until_ps, self.amounts = [0] * _LINGERING, [0] * _LINGERING

    def applies_to(self, band: int) -> bool:
        return self.scope == PORT or self.band == band

    def overflows(self, packets: int, size: int, now_ps: int) -> bool:
        """Whether so many waiting packets and bytes are too many."""
        while self.lingering and self.until_ps[self.oldest] <= now_ps:
            self._forget_oldest()
        return (size if self.in_bytes else packets) + self.lingering_amount > self.room

    def note_release(self, size: int, now_ps: int) -> None:
        if not self.linger_ps:
            return
        if self.lingering == _LINGERING:
            self._forget_oldest()
        at = (self.oldest + self.lingering) % _LINGERING
        self.until_ps[at], self.amounts[at] = now_ps + self.linger_ps, size if self.in_bytes else 1
        self.lingering += 1
        self.lingering_amount += self.amounts[at]

    def _forget_oldest(self) -> None:
        self.lingering_amount -= self.amounts[self.oldest]
        self.oldest = (self.oldest + 1) % _LINGERING
        self.lingering -= 1
