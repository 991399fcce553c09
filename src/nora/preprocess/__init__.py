"""From a scan to clean, registered lines. Every estimator starts here."""
