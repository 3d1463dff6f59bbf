"""The public functions, which join the layers.

- Fitting: `options` declares the options, `checking` checks them, and `job` runs them for `fitting` and `many`.
- Results: `result` holds `Fit`, and `one_quantile` what `Fit.at` returns.
- Behind the methods of `Fit`: `predicting`, `population` and `studies`. For them, `asking` and `given` read the
  user's further tables, and `scales` settles the argument `scale`.
- Several fits: `validation` scores the folds that `refits` makes, and `pooling` combines imputations.
"""
