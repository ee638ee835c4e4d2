"""Any estimator on many data sets: studies, bootstrap samples, executors and stores."""
