"""The requests and replies that the shell, the pipe and the server share. Needs NumPy alone."""
