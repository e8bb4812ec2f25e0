"""One module for each command, with a `run(args, context)`; and what they share."""
