"""The options of each command. The command line, config files and Python calls are views of these."""
