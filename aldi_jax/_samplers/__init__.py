"""One file a method. A sampler turns evaluations into the next ensemble, and never calls the model."""
