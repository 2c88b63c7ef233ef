"""The four verbs once, then one short file a model."""
