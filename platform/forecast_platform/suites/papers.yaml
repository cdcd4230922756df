# Rows of the five papers' tables, each by its paper's protocol. docs/papers.md has the results.
# Published figures are test scaled_mse unless a row names another metric.
format: 1
rows:
  # WEITS. One network stands in for the bag in the ablations.
  weits-ili-24:
    paper: WEITS
    file: national_illness.csv
    options: &bag {model: weits, preset: paper, horizon: 24, lookback: 104, split: "0.7,0.1,0.2", settings: {stacks: 6}, n: 40}
    table: Table S4
    published: 1.814
  weits-ili-36:
    paper: WEITS
    file: national_illness.csv
    options: {<<: *bag, horizon: 36}
    table: Table S4
    published: 2.071
  weits-ili-48:
    paper: WEITS
    file: national_illness.csv
    options: {<<: *bag, horizon: 48}
    table: Table S4
    published: 2.134
  weits-replicas-10:
    paper: WEITS
    file: national_illness.csv
    options: {<<: *bag, horizon: 36}
    table: Table S5
    published: 3.218
    replicas: 10
    against: weits-ili-36
  weits-replicas-20:
    paper: WEITS
    file: national_illness.csv
    options: {<<: *bag, horizon: 36}
    table: Table S5
    published: 2.743
    replicas: 20
    against: weits-ili-36
  weits-stacks-6:
    paper: WEITS
    file: national_illness.csv
    options: &weits {model: weits, preset: paper, horizon: 36, lookback: 104, split: "0.7,0.1,0.2", settings: {stacks: 6}}
    table: Table S4
    published: 2.071
    seeds: 3
    note: &one One network, where the paper bags 40.
  weits-revin:
    paper: WEITS
    file: national_illness.csv
    options: {<<: *weits, settings: {stacks: 6, revin: true}}
    table: Table S4
    published: 2.071
    against: weits-stacks-6
    note: One network, with instance normalisation, which the paper does not mention.
  weits-stacks-3:
    paper: WEITS
    file: national_illness.csv
    options: {<<: *weits, settings: {stacks: 3}}
    table: Table S4
    published: 2.563
    seeds: 3
    against: weits-stacks-6
    note: *one
  weits-alpha-0:
    paper: WEITS
    file: national_illness.csv
    options: {<<: *weits, settings: {stacks: 6, alpha: 0}}
    table: Table S2
    published: 2.261
    seeds: 3
    against: weits-stacks-6
    note: *one
  weits-alpha-1:
    paper: WEITS
    file: national_illness.csv
    options: {<<: *weits, settings: {stacks: 6, alpha: 1}}
    table: Table S2
    published: 2.801
    seeds: 3
    against: weits-stacks-6
    note: *one

  # TiDE. The batch and the epochs are not published, and these are sized for a CPU. Nor are the ablations' figures.
  tide-etth1:
    paper: TiDE
    file: ETTh1.csv
    options: &tide {model: tide, preset: etth1, horizon: 96, split: "8640,2880,2880", settings: {batch_size: 64, epochs: 5}}
    table: Table 4
    published: 0.375
  tide-etth2:
    paper: TiDE
    file: ETTh2.csv
    options: {<<: *tide, preset: etth2}
    table: Table 4
    published: 0.27
  tide-etth1-linear:
    paper: TiDE
    file: ETTh1.csv
    options: {<<: *tide, settings: {output_norm: true}}
    table: Table 4
    published: 0.375
    note: &norm With the paper's layer norm on the temporal decoder, which leaves only the linear map.
  tide-etth2-linear:
    paper: TiDE
    file: ETTh2.csv
    options: {<<: *tide, preset: etth2, settings: {output_norm: true}}
    table: Table 4
    published: 0.27
    note: *norm
  tide-ablation-none:
    paper: TiDE
    file: ETTh1.csv
    options: {<<: *tide, settings: &short {batch_size: 64, epochs: 2}}
    table: Table 4
    published: 0.375
    seeds: 3
  tide-ablation-temporal-decoder:
    paper: TiDE
    file: ETTh1.csv
    options: {<<: *tide, settings: {<<: *short, temporal_decoder: false}}
    seeds: 3
    against: tide-ablation-none
  tide-ablation-residual:
    paper: TiDE
    file: ETTh1.csv
    options: {<<: *tide, settings: {<<: *short, residual: false}}
    seeds: 3
    against: tide-ablation-none

  # TreeDRNet. A batch is as many windows as 32 origins of all the series. The look-backs are not published.
  treedrnet-ili:
    paper: TreeDRNet
    file: national_illness.csv
    options: &tree {model: treedrnet, preset: paper, horizon: 24, lookback: 104, split: "0.7,0.1,0.2", settings: {batch_size: 224}}
    table: Table 1
    published: 2.394
    seeds: 3
  treedrnet-ili-revin:
    paper: TreeDRNet
    file: national_illness.csv
    options: {<<: *tree, settings: {batch_size: 224, revin: true}}
    table: Table 1
    published: 2.394
    seeds: 3
    against: treedrnet-ili
    note: With instance normalisation, which the paper does not mention.
  treedrnet-ili-swap:
    paper: TreeDRNet
    file: national_illness.csv
    options: {<<: *tree, settings: {batch_size: 224, corruption: swap, corruption_level: 0.4}}
    seeds: 3
    against: treedrnet-ili
  treedrnet-etth1:
    paper: TreeDRNet
    file: ETTh1.csv
    options: {<<: *tree, horizon: 96, lookback: 336}
    table: Table 6
    published: 0.427
  treedrnet-exchange:
    paper: TreeDRNet
    file: exchange_rate.csv
    options: {<<: *tree, horizon: 96, lookback: 96, settings: {batch_size: 256}}
    table: Table 1
    published: 0.091
    seeds: 3
  treedrnet-depth-1:
    paper: TreeDRNet
    file: exchange_rate.csv
    options: {<<: *tree, horizon: 96, lookback: 96, settings: {batch_size: 256, tree_depth: 1}}
    table: Table 12
    published: 0.136
    seeds: 3
    against: treedrnet-exchange
  treedrnet-depth-3:
    paper: TreeDRNet
    file: exchange_rate.csv
    options: {<<: *tree, horizon: 96, lookback: 96, settings: {batch_size: 256, tree_depth: 3}}
    table: Table 12
    published: 0.089
    seeds: 3
    against: treedrnet-exchange

  # HCAN. DLinear's look-back on ILI is that of its own scripts.
  hcan-etth1-dlinear-alone:
    paper: HCAN
    file: ETTh1.csv
    options: &dlinear_etth1 {model: dlinear, preset: paper, horizon: 96, split: "8640,2880,2880"}
    table: Table 5
    published: 0.384
    seeds: 3
  hcan-etth1-dlinear:
    paper: HCAN
    file: ETTh1.csv
    options: {<<: *dlinear_etth1, model: hcan+dlinear}
    table: Table 5
    published: 0.371
    seeds: 3
    against: hcan-etth1-dlinear-alone
  hcan-etth1-itransformer-alone:
    paper: HCAN
    file: ETTh1.csv
    options: &itransformer_etth1 {model: itransformer, preset: paper, horizon: 96, split: "8640,2880,2880"}
    table: Table 5
    published: 0.387
    seeds: 3
  hcan-etth1-itransformer:
    paper: HCAN
    file: ETTh1.csv
    options: {<<: *itransformer_etth1, model: hcan+itransformer}
    table: Table 5
    published: 0.379
    seeds: 3
    against: hcan-etth1-itransformer-alone
  hcan-ili-dlinear-alone:
    paper: HCAN
    file: national_illness.csv
    options: &dlinear_ili {model: dlinear, preset: paper, horizon: 24, split: "0.7,0.1,0.2", lookback: 104}
    table: Table 5
    published: 2.28
    seeds: 3
  hcan-ili-dlinear:
    paper: HCAN
    file: national_illness.csv
    options: {<<: *dlinear_ili, model: hcan+dlinear}
    table: Table 5
    published: 2.249
    seeds: 3
    against: hcan-ili-dlinear-alone
  hcan-ili-itransformer-alone:
    paper: HCAN
    file: national_illness.csv
    options: &itransformer_ili {model: itransformer, preset: paper, horizon: 24, split: "0.7,0.1,0.2"}
    table: Table 5
    published: 2.443
    seeds: 3
  hcan-ili-itransformer:
    paper: HCAN
    file: national_illness.csv
    options: {<<: *itransformer_ili, model: hcan+itransformer}
    table: Table 5
    published: 2.389
    seeds: 3
    against: hcan-ili-itransformer-alone

  # HCAN's ablation adds one part at a time. It is published for the weather file, where a fit takes a core 25 minutes.
  hcan-ili-ablation-classes:
    paper: HCAN
    file: national_illness.csv
    options:
      <<: *dlinear_ili
      model: hcan+dlinear
      settings: {hcan.levels: 2, hcan.branching: 4, hcan.alpha: 0, hcan.attention: false}
    seeds: 3
    against: hcan-ili-dlinear-alone
  hcan-ili-ablation-offsets:
    paper: HCAN
    file: national_illness.csv
    options:
      <<: *dlinear_ili
      model: hcan+dlinear
      settings: {hcan.levels: 2, hcan.branching: 4, hcan.attention: false}
    seeds: 3
    against: hcan-ili-dlinear-alone
  hcan-ili-ablation-hierarchy:
    paper: HCAN
    file: national_illness.csv
    options:
      <<: *dlinear_ili
      model: hcan+dlinear
      settings: {hcan.beta: 0, hcan.attention: false}
    seeds: 3
    against: hcan-ili-dlinear-alone
  hcan-ili-ablation-consistency:
    paper: HCAN
    file: national_illness.csv
    options:
      <<: *dlinear_ili
      model: hcan+dlinear
      settings: {hcan.attention: false}
    seeds: 3
    against: hcan-ili-dlinear-alone

  # CATN. Its ablation is published for an electricity file, so those rows have no figure.
  catn-3-ridge:
    paper: CATN
    file: los_speed.csv
    options: &ridge {model: ridge, horizon: 3, lookback: 12, split: "0.7,0.1,0.2"}
    metric: wape
  catn-3:
    paper: CATN
    file: los_speed.csv
    options: {<<: *ridge, model: catn, preset: paper, horizon: 3}
    table: Table 1
    published: 0.0516
    metric: wape
    same_data: false
    seeds: 3
    against: catn-3-ridge
    note: &week The paper's figure is of all of METR-LA. This file is one week of it, with its gaps filled.
  catn-3-highway:
    paper: CATN
    file: los_speed.csv
    options: {<<: *ridge, model: catn, preset: paper, settings: {highway: true}}
    metric: wape
    against: catn-3
    note: With a linear map from each series' own look-back, which the paper does not have.
  catn-6-ridge:
    paper: CATN
    file: los_speed.csv
    options: {<<: *ridge, horizon: 6}
    metric: wape
  catn-6:
    paper: CATN
    file: los_speed.csv
    options: {<<: *ridge, model: catn, preset: paper, horizon: 6}
    table: Table 1
    published: 0.0527
    metric: wape
    same_data: false
    against: catn-6-ridge
    note: *week
  catn-9-ridge:
    paper: CATN
    file: los_speed.csv
    options: {<<: *ridge, horizon: 9}
    metric: wape
  catn-9:
    paper: CATN
    file: los_speed.csv
    options: {<<: *ridge, model: catn, preset: paper, horizon: 9}
    table: Table 1
    published: 0.053
    metric: wape
    same_data: false
    against: catn-9-ridge
    note: *week
  catn-12-ridge:
    paper: CATN
    file: los_speed.csv
    options: {<<: *ridge, horizon: 12}
    metric: wape
  catn-12:
    paper: CATN
    file: los_speed.csv
    options: {<<: *ridge, model: catn, preset: paper, horizon: 12}
    table: Table 1
    published: 0.054
    metric: wape
    same_data: false
    against: catn-12-ridge
    note: *week
  catn-ablation-tree:
    paper: CATN
    file: los_speed.csv
    options: {<<: *ridge, model: catn, preset: paper, settings: {tree: false}}
    metric: wape
    seeds: 3
    against: catn-3
  catn-ablation-convolution:
    paper: CATN
    file: los_speed.csv
    options: {<<: *ridge, model: catn, preset: paper, settings: {convolution: false}}
    metric: wape
    seeds: 3
    against: catn-3
  catn-ablation-attention:
    paper: CATN
    file: los_speed.csv
    options: {<<: *ridge, model: catn, preset: paper, settings: {attention: false}}
    metric: wape
    seeds: 3
    against: catn-3
