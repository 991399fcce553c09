"""The estimators of the movie and of the cells, behind the one interface."""
