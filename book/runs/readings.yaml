trials: 4
headline_trials: 16
dropped_trials: 1
seed: 1000000
