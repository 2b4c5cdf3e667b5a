"""The machine: memory, threads, parallel work and progress."""
