defaults: [_self_, _port]
scheduler: sp
weights: null
