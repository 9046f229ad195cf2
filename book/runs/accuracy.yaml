snr_db: [8, 12, 15, 18]
sir_db: [-5, 5]
separation: 1
trials: 2000
slow_trials: 100
cg_trials: 100
closest_trials: 100
seed: 8311
