"""Where and how work runs: clients, tasks, seeds, chains and progress."""

TASK_THREADS = "dtc-task"  # the prefix of the names of the threads that run tasks
