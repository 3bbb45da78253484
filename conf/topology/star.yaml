kind: star
hosts: 4
rate: 10Gbps
delay: 0
