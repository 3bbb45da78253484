"""A discipline whose decisions were learned from a recording of a device.

- `settings` holds what training finds, and `discipline` runs it.
- `sorting` parts the packets of one class, `scheduler` picks the next queue, `hazards` drops and marks,
  `limits` keeps buffers, and `pauses` models the timing that the token buckets leave unexplained. Each
  computes its network's inputs itself, and training calls the same code, so that a network sees in a run
  exactly what it was trained on.
"""
