topology:
  kind: dumbbell
  hosts: 2
  bottleneck: null
  rate: 10Gbps
  delay: 0
traffic:
  kind: map
  burst: 20
  peak: 10
  share: 0.8
  d0: null
  d1: null
  path: null
  load: 1
  packets: 300
  classes: null
  sizes: uniform:64:1500
  matrix: uniform
  flows_per_pair: null
  src: null
  dst: null
switch:
  scheduler: fifo
  weights: null
  buffer: 3000
  buffer_unit: bytes
  buffer_per: port
  red:
    min_threshold: null
    max_threshold: null
    max_probability: 0.1
    weight: 0.002
  model: null
format_version: 1
out: null
overwrite: false
engine: learned
seed: 1
compare: false
report: false
export:
  pcap: []
  csv: []
routing:
  weight: null
  path: null
record: hops
record_nodes: null
accelerator: auto
shards: 1
window: null
irsa:
  tolerance: 0.05
  max_sweeps: 64
