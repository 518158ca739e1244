"""What surrounds any task: its run and that run's folder, the terminal, and the group of workers."""
