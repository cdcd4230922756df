format: 1
model: fits
settings:
  cutoff: {choices: [0.125, 0.25, 0.5, 1.0], source: ours}
  loss: {choices: [mae, huber, mse], source: ours}
  revin: {choices: [true, false], source: ours}
  normalisation: {choices: [standard, mean, last], when: {revin: true}, source: ours}
  learning_rate: {low: 3.0e-4, high: 2.0e-2, log: true, source: ours}
  lookback: {choices: [auto, 96, 336, 720], source: ours}
