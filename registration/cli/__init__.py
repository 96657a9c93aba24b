"""The `pdalreg` command: a module for each subcommand."""
