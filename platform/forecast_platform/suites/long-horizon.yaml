# The long-horizon benchmark of the papers. Published figures are test scaled_mse, as each source prints them.
# They are not all comparable with ours: see docs/results.md.
format: 1
time_budget: 10m
entries:
  ETTh1:
    file: ETTh1.csv
    horizons: [96, 192, 336, 720]
    options: {split: "8640,2880,2880"}
    published:
      TiDE: [0.375, 0.412, 0.435, 0.454]
      PatchTST+HCAN: [0.358, 0.382, 0.421, 0.425]
      DUET: [0.352, 0.398, 0.414, 0.429]
  ETTh2:
    file: ETTh2.csv
    horizons: [96, 192, 336, 720]
    options: {split: "8640,2880,2880"}
    published:
      TiDE: [0.270, 0.332, 0.360, 0.419]
      DUET: [0.270, 0.332, 0.353, 0.382]
  ILI:
    file: national_illness.csv
    horizons: [24, 36, 48, 60]
    published:
      WEITS: [1.814, 2.071, 2.134, null]
      TreeDRNet: [2.394, 2.228, 2.443, 2.938]
      PatchTST+HCAN: [1.326, 1.319, 1.672, 1.397]
      DUET: [1.577, 1.596, 1.632, 1.660]
  ETTm2:
    file: ETTm2.csv
    horizons: [96]
    options: {split: "34560,11520,11520"}
    published:
      TiDE: [0.161]
      TreeDRNet: [0.179]
  weather:
    file: weather.csv
    horizons: [96]
    # As in the papers, the rows count as equally spaced and -9999 counts as a value.
    options: {freq: rows}
    published:
      TiDE: [0.166]
      TreeDRNet: [0.156]
  exchange_rate:
    file: exchange_rate.csv
    horizons: [96]
    published:
      TreeDRNet: [0.091]
