"""What did the user ask for? `log_density`, `init` and `support` become one checked `Target`."""
