format: 1
model: patchtst
settings:
  hidden_size: {choices: [16, 32, 64, 128], source: ours}
  heads: {choices: [2, 4, 8], source: ours}
  depth: {choices: [1, 2, 3], source: ours}
  expansion: {choices: [2, 4], source: ours}
  patch: {choices: [8, 16, 24], source: ours}
  stride: {choices: [4, 8], source: ours}
  dropout: {choices: [0.0, 0.1, 0.2, 0.3], source: ours}
  loss: {choices: [mae, huber, mse], source: ours}
  revin: {choices: [true, false], source: ours}
  normalisation: {choices: [standard, mean, last], when: {revin: true}, source: ours}
  learning_rate: {low: 1.0e-4, high: 5.0e-3, log: true, source: ours}
  lookback: {choices: [auto, 96, 336], source: ours}
