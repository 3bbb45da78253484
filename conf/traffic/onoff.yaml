defaults: [_self_, _generated]
kind: onoff
burst: 20  # mean packets while on
duty: 0.1  # the share of time spent on
