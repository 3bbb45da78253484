"""Real captures that ship with the package.

Both were taken at once with tcpdump, on the two sides of a Linux router whose egress port ran
`tbf rate 10mbit burst 6000 limit 45000`. They hold the headers of 8 UDP flows, half of them marked EF.
"""

from pathlib import Path

TBF_INGRESS = Path(__file__).parent / "tbf-ingress.pcap.gz"
TBF_EGRESS = Path(__file__).parent / "tbf-egress.pcap.gz"
