"""The carbon chain and its uncertainty."""
