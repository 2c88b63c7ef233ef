"""The model classes, and the procedures that take a model.

A model is an estimator together with its data. Three classes, each built on the one before, hold
what all models share: ``ModelData`` reads the data, ``FittingSteps`` turns a solution into results,
and ``Model`` has the public verbs ``fit``, ``fit_regularized``, ``fit_path``, ``fit_cv`` and
``fit_noise``. Each model's own file has its constructor and its function for formulas. Its
mathematics is in ``estimators/``.
"""
