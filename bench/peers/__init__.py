"""Other solvers, each run until it is as accurate as the case asks."""
