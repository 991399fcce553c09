"""ScanImage's TIFFs."""
