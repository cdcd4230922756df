format: 1
model: lightgbm
# null is the default that follows from the data. `rows` and `max_trees` grow with the time that there is.
settings:
  leaves: {choices: [8, 16, 32, 64], source: ours}
  learning_rate: {choices: [null, 0.03, 0.05, 0.15], source: ours}
  min_leaf_rows: {choices: [null, 20, 400, 1500], source: ours}
  feature_fraction: {low: 0.15, high: 0.9, source: ours}
  l2: {choices: [0.0, 100.0, 1000.0], source: ours}
  loss: {choices: [mae, mse], source: ours}
  history: {choices: [auto], source: ours}
  recency: {choices: [null, 2.5, 4.0], source: ours}
