# A public topology from the topohub package, with its demands (traffic.matrix=demands).
kind: topohub
name: sndlib/geant  # or topozoo/Abilene, backbone/europe, gabriel/25/0, ...
rate: 10Gbps
delay: null         # by default from each link's length
hosts: null         # nodes to make hosts of; by default traffic runs between all nodes
