# What every scheduler has.
buffer: null        # what may wait; unlimited by default
buffer_unit: bytes  # or packets
buffer_per: port    # or class
red:                # on when the thresholds are set, in the buffer's unit
  min_threshold: null
  max_threshold: null
  max_probability: 0.1
  weight: 0.002
model: null         # a library name or a model's folder; the shipped model by default
