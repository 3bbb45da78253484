"""The CPU's short way through ports that drop nothing: FIFO anywhere, and the sojourn model outside cycles.

One kernel takes a window through any number of levels, a port at a time, so that what it works on stays in
the cache. Every thread runs it, and takes the next port that is left. None needs the interpreter lock, and
the results do not depend on which thread served which port.
"""
