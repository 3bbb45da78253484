kind: bilstm
width: 32
