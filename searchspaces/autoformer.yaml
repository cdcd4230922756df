format: 1
model: autoformer
settings:
  hidden_size: {choices: [16, 32, 64], source: ours}
  heads: {choices: [2, 4, 8], source: ours}
  depth: {choices: [1, 2], source: ours}
  decoder_depth: {choices: [1, 2], source: ours}
  factor: {choices: [1, 3, 5], source: ours}
  kernel: {choices: [13, 25, 49], source: ours}
  dropout: {choices: [0.0, 0.05, 0.1], source: ours}
  calendar: {choices: [true, false], source: ours}
  loss: {choices: [mae, huber, mse], source: ours}
  revin: {choices: [true, false], source: ours}
  normalisation: {choices: [standard, mean, last], when: {revin: true}, source: ours}
  learning_rate: {low: 3.0e-4, high: 1.0e-2, log: true, source: ours}
  lookback: {choices: [auto, 48, 96], source: ours}
