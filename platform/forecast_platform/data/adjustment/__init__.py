"""Pre-adjustment: what is taken out of a series before any member sees it, and put back into the forecast.

As in X-13, that is outliers, level shifts, and the effects of holidays, dates and known covariates. What is
learnt from the training part is held in `Encoding.series`, as arrays with a row for each series.
"""
