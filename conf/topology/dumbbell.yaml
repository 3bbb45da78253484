kind: dumbbell
hosts: 4          # on each side
bottleneck: null  # the rate of the middle link
rate: 10Gbps
delay: 0
