defaults: [_self_, _generated]
kind: map
burst: 20   # two states: `share` of the packets come in bursts of `burst`, at `peak` times the mean rate
peak: 10
share: 0.8
d0: null    # or any MAP, as two matrices
d1: null
path: null  # or from a file
