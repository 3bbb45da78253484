# A table with a row per packet: time, size, src, dst, and optionally flow and class.
kind: trace
path: ???        # CSV, TSV, space-separated or Parquet
src: null        # with dst: send everything between these two nodes
dst: null
hosts: null      # a file or a map from addresses, prefixes and names to nodes; auto places any name
columns: null    # roles from left to right, [time,size,_], or by heading, {time:sent,size:len}
time_unit: null  # s, ms, us, ns or ps; by default the heading's, else s
size_unit: null  # bytes or bits; by default the heading's, else bytes
delimiter: null  # tab, space, comma, semicolon or pipe; by default known from the content
decimal: null    # point or comma; likewise
start: null      # a time range, in seconds or as dates
end: null
load: null       # scale time to this load on the busiest port
speed: 1         # or scale it by this factor
loops: 1
classes: null    # for a DSCP column, as for traffic=pcap
dscp: null
