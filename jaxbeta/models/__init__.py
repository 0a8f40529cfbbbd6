"""The models. Importing a module here makes its kind known to configs and saved fits."""
