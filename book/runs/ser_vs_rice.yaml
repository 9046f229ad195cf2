rice_ratio: [0, 1, 2, 3]
snr_db: 18
sir_db: 0
trials: 2000
slow_trials: 100
cg_trials: 0
closest_trials: 100
seed: 8311
