kind: preset
name: abilene
hosts: 0  # per node; with none, traffic runs between the nodes themselves
rate: 10Gbps
delay: 0
