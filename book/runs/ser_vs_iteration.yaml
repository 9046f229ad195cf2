snr_db: 15
sir_db: [-5, 5]
iterations: 12
trials: 2000
slow_trials: 100
cg_trials: 100
closest_trials: 100
seed: 8311
