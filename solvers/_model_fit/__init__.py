"""`runs` reads the data, `least_squares` fits, and `intervals` judges the fit."""
