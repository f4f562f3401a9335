"""The model, the samples and the options, checked and ready."""
