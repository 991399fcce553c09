"""One module per movie format. Each turns a file into a `Recording`, and some write one."""
