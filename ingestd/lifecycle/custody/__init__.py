"""Who else holds a file, and what follows: losses, advice, disputes and "safe to delete"."""
