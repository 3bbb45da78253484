# The bundled capture, with its flows spread over the hosts.
kind: sample
load: 0.7
loops: 1
