kind: ring
switches: 6
hosts: 1  # per switch
rate: 10Gbps
delay: 0
