kind: preset
name: fattree128
rate: 10Gbps
delay: 0
