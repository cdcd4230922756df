format: 1
model: catn
settings:
  hidden_size: {choices: [16, 32, 64], source: "published: Figure 4a"}
  level: {choices: [3, 4, 5], source: "published: Figure 4b"}
  kernel: {choices: [3, 5], source: ours}
  correlate: {choices: [features, steps], source: ours}
  dropout: {choices: [0.0, 0.1, 0.3], source: ours}
  calendar: {choices: [true, false], source: ours}
  loss: {choices: [mae, huber, mse], source: ours}
  revin: {choices: [true, false], source: ours}
  normalisation: {choices: [standard, mean, last], when: {revin: true}, source: ours}
  learning_rate: {low: 3.0e-4, high: 1.0e-2, log: true, source: ours}
  lookback: {choices: [auto, 12, 96], source: ours}
