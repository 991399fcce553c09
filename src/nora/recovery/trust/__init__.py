"""Whether a result can be trusted: the one set of rules and limits, and the checks behind them."""
