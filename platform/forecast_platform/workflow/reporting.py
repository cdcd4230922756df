def write_report(experiment, result, backtests):
    return result
