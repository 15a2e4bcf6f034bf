"""From data and a model to identified and diagnosed draws."""
