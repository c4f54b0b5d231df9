"""Maps and ensembles of the true field and of the model's error."""
