"""Cox, Fine-Gray and the other regression models."""
