"""Where and how work runs: clients, tasks, seeds, chains and progress."""
