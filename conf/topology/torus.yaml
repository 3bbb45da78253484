kind: torus
rows: 4
columns: 4
hosts: 1  # per switch
rate: 10Gbps
delay: 0
