format: 3
model: weits
settings:
  alpha: {low: 0.0, high: 1.0, source: ours}
  learning_rate: {low: 1e-3, high: 1e-2, log: true}
  revin: {choices: [true, false]}
  normalisation: {choices: [standard, last], when: {revin: true}}
  lookback: {choices: [7, 14]}
  hidden_size: 4
  stacks: 2
