format: 1
model: dlinear
settings:
  kernel: {choices: [5, 13, 25, 49], source: ours}
  loss: {choices: [mae, huber, mse], source: ours}
  revin: {choices: [true, false], source: ours}
  normalisation: {choices: [standard, mean, last], when: {revin: true}, source: ours}
  learning_rate: {low: 1.0e-4, high: 1.0e-2, log: true, source: ours}
  lookback: {choices: [auto, 96, 336, 720], source: ours}
