"""The model language: expressions, rules, models and model files."""
