# Fifteen public tasks of ordinary data. docs/results.md has the protocol, the sources and how the peers were run.
format: 1
time_budget: 2m
tasks:
  # GIFT-Eval, m4_hourly/H/short. Data: M4 competition, Makridakis et al.
  m4_hourly:
    file: m4_hourly.parquet
    horizon: 48
    windows: 1
    season: 24
    peers:
      Chronos-2: {mase: 0.7884, sql: 0.6184}  # jointly
      AutoGluon: {mase: 0.9217, sql: 0.9446}
  # GIFT-Eval, m4_weekly/W/short. Data: M4 competition, Makridakis et al.
  m4_weekly:
    file: m4_weekly.parquet
    horizon: 13
    windows: 1
    season: 1
    peers:
      Chronos-2: {mase: 2.0213, sql: 1.6189}  # jointly
      AutoGluon: {mase: 2.2019, sql: 1.8602}
  # GIFT-Eval, hospital/M/short. Data: Hyndman, Koehler, Ord and Snyder 2008.
  hospital:
    file: hospital.parquet
    horizon: 12
    windows: 1
    season: 12
    peers:
      Chronos-2: {mase: 0.7399, sql: 0.581}  # jointly
      AutoGluon: {mase: 0.7346, sql: 0.5876}
  # GIFT-Eval, car_parts/M/short. Data: Hyndman, Koehler, Ord and Snyder 2008.
  car_parts:
    file: car_parts.parquet
    horizon: 12
    windows: 1
    season: 12
    peers:
      Chronos-2: {mase: 0.8336, sql: 0.7712}
      AutoGluon: {mase: 0.8347, sql: 0.7718}
  # Chronos zero-shot benchmark, monash_m3_quarterly. Data: Makridakis and Hibon 2000.
  m3_quarterly:
    file: m3_quarterly.parquet
    horizon: 8
    windows: 1
    season: 4
    peers:
      Chronos-2: {mase: 1.1155, sql: 0.8928}  # jointly
      AutoGluon: {mase: 1.0728, sql: 0.8596}
  # Chronos zero-shot benchmark, monash_tourism_monthly. Data: Athanasopoulos et al. 2011.
  tourism_monthly:
    file: tourism_monthly.parquet
    horizon: 24
    windows: 1
    season: 12
    peers:
      Chronos-2: {mase: 1.3774, sql: 1.0813}  # jointly
      AutoGluon: {mase: 1.4413, sql: 1.459}
  # GIFT-Eval, us_births/D/short. Data: US National Vital Statistics System, via mosaicData.
  us_births_D:
    file: us_births_D.parquet
    horizon: 30
    windows: 20
    season: 1
    peers:
      Chronos-2: {mase: 0.3286, sql: 0.2619}
      AutoGluon: {mase: 0.3159, sql: 0.2988}
  # fev-bench, epf_de. Data: Lago et al. 2021 (epftoolbox).
  epf_de:
    file: epf_de.parquet
    horizon: 24
    windows: 20
    season: 24
    known: [Wind power forecast, Ampirion zonal load forecast]
    peers:
      Chronos-2: {mase: 0.6494, sql: 0.5307}
      AutoGluon: {mase: 0.6473, sql: 0.5539}
  # fev-bench, ETT_1D. Data: Zhou et al. 2021 (Informer).
  ett_D:
    file: ett_D.parquet
    horizon: 28
    windows: 20
    season: 7
    peers:
      Chronos-2: {mase: 1.3125, sql: 1.109}
      AutoGluon: {mase: 1.4271, sql: 1.3137}
  # fev-bench, uci_air_quality_1D. Data: UCI; De Vito et al. 2008.
  uci_air_quality_1D:
    file: uci_air_quality_1D.parquet
    horizon: 28
    windows: 11
    season: 7
    known: [AH, RH, T]
    peers:
      Chronos-2: {mase: 1.2588, sql: 1.0027}
      AutoGluon: {mase: 1.3282, sql: 1.0626}
  # fev-bench, rossmann_1W. Data: Rossmann, Kaggle 2015.
  # The copy has open days only. Other days are rebuilt as closed with y = 0, their holidays inferred from other stores. Covariates count days.
  rossmann_1W:
    file: rossmann_1W.parquet
    horizon: 13
    windows: 8
    season: 1
    known: [Open, Promo, SchoolHoliday, StateHoliday]
    peers:
      Chronos-2: {mase: 0.3712, sql: 0.3077}  # as fev-bench publishes it
  # fev-bench, hierarchical_sales_1D. Data: Mancuso, Piccialli and Sudoso 2021.
  # The published scores did not use `promo`.
  pasta_sales_1D:
    file: pasta_sales_1D.parquet
    horizon: 28
    windows: 10
    season: 7
    known: [promo]
    peers:
      Chronos-2: {mase: 0.6889, sql: 0.5567}  # as fev-bench publishes it
  # fev-bench, proenfo_gfc12. Data: Hong, Pinson and Fan 2014.
  gefcom2012_load:
    file: gefcom2012_load.parquet
    horizon: 168
    windows: 10
    season: 24
    known: [airtemperature]
    peers:
      Chronos-2: {mase: 0.812, sql: 0.6485}  # as fev-bench publishes it
  # GIFT-Eval, restaurant/D/short. Data: Recruit Holdings, Kaggle 2018.
  # Series under 60 days are dropped. The rest end on different days.
  restaurant:
    file: restaurant.parquet
    horizon: 30
    windows: 1
    season: 1
    peers:
      Chronos-2: {mase: 0.6781, sql: 0.5305}  # jointly
  # Chronos zero-shot benchmark, monash_m3_monthly. Data: Makridakis and Hibon 2000.
  m3_monthly:
    file: m3_monthly.parquet
    horizon: 18
    windows: 1
    season: 12
    peers:
      Chronos-2: {mase: 0.8134, sql: 0.6457}
