n_radars: [1, 2, 3, 5]
n_waveforms: [2, 5, 10]
snr_db: 18
sir_db: 0
trials: 2000
slow_trials: 100
cg_trials: 0
closest_trials: 100
seed: 8311
