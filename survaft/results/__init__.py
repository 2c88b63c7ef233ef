"""What the verbs return. Results refer to their model, but never import one."""
