kind: transformer
width: 32
