# Random single-port scenarios, run on the reference simulator.
kind: des
streams: 9000
packets: 2000  # per stream
