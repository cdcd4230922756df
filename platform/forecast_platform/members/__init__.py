"""The kinds of member that a blend may hold, under one contract, and the trainer that fits them."""
