"""Beta regression with a logit mean and a log precision, each linear in its coefficients."""
