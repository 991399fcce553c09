"""The nora command, one thin module per subcommand."""
