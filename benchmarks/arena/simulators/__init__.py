"""The simulators of the arena's problems, with their best known minima."""
