"""The marginal likelihood of a model, behind one interface for its approximations, and the posterior of η."""
