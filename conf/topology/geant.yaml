kind: preset
name: geant
hosts: 0  # per node; with none, traffic runs between the nodes themselves
rate: 10Gbps
delay: 0
