"""A trained model: predict, impute, forecast, embed, evaluate."""
