"""The forecast as users get it: a table, a plot and advice."""

from nora.report.forecast.result import forecast as forecast
