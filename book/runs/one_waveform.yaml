trials: 200
cg_trials: 10
closest_trials: 80
seed: 8311
