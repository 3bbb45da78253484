kind: fat_tree
k: 4
pods: null  # k by default
rate: 10Gbps
delay: 0
