"""The named estimators of HSIC and their nulls: the paper and dHSIC. Their numbers are fixed."""
