"""How a family, its rows and their predictors form a likelihood."""
