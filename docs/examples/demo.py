"""A rank regression on clinical data, and a cross-validated lasso on gene expression."""

import survaft as sa

pbc = sa.datasets.load_pbc()
formula = "Surv(time, status == 2) ~ age + edema + np.log(bili) + np.log(albumin) + np.log(protime)"
print(sa.rank_aft(formula, pbc).fit().summary(), end="\n\n")

genes = sa.datasets.load_nki70()
cv = sa.rank_aft("Surv(time, event) ~ .", genes).fit_cv(sa.Lasso(unpenalized=["age"]), seed=0)
print(cv.summary(), end="\n\n")
print(cv.best.summary())
