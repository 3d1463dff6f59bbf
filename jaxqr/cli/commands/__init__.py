"""The commands, each in a file of its own or with its close relatives."""
