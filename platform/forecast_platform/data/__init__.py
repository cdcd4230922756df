"""From a file to a panel, its split, its scaling and its windows. Nothing here needs torch."""
