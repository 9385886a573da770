"""The backtest, the warnings, the summary and the report."""
