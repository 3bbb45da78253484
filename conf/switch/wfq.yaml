defaults: [_self_, _port]
scheduler: wfq
weights: [5, 4, 1]
