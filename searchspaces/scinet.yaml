format: 1
model: scinet
settings:
  levels: {choices: [2, 3, 4], source: ours}
  hidden_size: {choices: [2, 4, 8], source: ours}
  kernel: {choices: [3, 5, 7], source: ours}
  dropout: {choices: [0.0, 0.1, 0.25, 0.5], source: ours}
  loss: {choices: [mae, huber, mse], source: ours}
  revin: {choices: [true, false], source: ours}
  normalisation: {choices: [standard, mean, last], when: {revin: true}, source: ours}
  learning_rate: {low: 1.0e-4, high: 1.0e-2, log: true, source: ours}
  lookback: {choices: [auto, 96, 336], source: ours}
