"""From the nodes' accounts to a `Result` and its files."""
