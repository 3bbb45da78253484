"""pcap and pcapng captures: read as a table of frames, or replayed on a network."""

from trafficgen.captures.frames import Frames, read_frames
from trafficgen.dscp import dscp_classes

__all__ = ["Frames", "dscp_classes", "read_frames"]
