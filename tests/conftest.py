def pytest_addoption(parser):
    parser.addoption("--formulaic", action="store_true", help="Set statsmodels' formula engine.")


def pytest_configure(config):
    if config.getoption("--formulaic"):
        import statsmodels.formula

        statsmodels.formula.options.formula_engine = "formulaic"
