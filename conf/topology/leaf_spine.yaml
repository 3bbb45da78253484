kind: leaf_spine
leaves: 4
spines: 2
hosts: 4  # per leaf
rate: 10Gbps
delay: 0
