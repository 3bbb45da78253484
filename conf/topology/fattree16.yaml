kind: preset
name: fattree16
rate: 10Gbps
delay: 0
