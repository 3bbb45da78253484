kind: preset
name: fattree64
rate: 10Gbps
delay: 0
