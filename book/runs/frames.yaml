snr_db: [4, 7, 10, 15, 20, 30]
sir_db: [-30, -20, -10, 0, 10]
doppler: [0.01, 0.05, 0.1, 0.15, 0.25]
pulse: code
pulse_length: 32
pilots: scattered
constellation: qpsk
trials: 100
seed: 4127
