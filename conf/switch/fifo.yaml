defaults: [_self_, _port]
scheduler: fifo
weights: null
