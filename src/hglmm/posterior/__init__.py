"""The distribution of the predictors at any rows, and the way from it to the response scale."""
