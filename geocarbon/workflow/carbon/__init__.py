"""The carbon chain and its bootstrap, on tables and on a project's cells."""
