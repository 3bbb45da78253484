data:
  kind: des
  streams: 9000
  packets: 2000
network:
  kind: bilstm
  width: 32
format_version: 1
out: null
overwrite: false
init: null
seed: 0
accelerator: auto
shards: 1
train:
  steps: 16000
  batch_packets: 2048
  learning_rate: 0.01
  checkpoint_steps: 250
  resume: true
