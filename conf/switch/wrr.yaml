defaults: [_self_, _port]
scheduler: wrr
weights: [5, 4, 1]
