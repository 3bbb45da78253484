defaults: [_self_, _generated]
kind: poisson
