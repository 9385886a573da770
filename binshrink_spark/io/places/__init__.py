"""Where inputs and results lie: files, folders, tables and their versions."""
