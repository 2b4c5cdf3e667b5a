"""What everything may use: errors, array types, and hyperparameters with their transforms."""
