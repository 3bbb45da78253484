defaults: [_self_, _port]
scheduler: drr
weights: [5, 4, 1]
quantum: 1500  # bytes per unit of weight
