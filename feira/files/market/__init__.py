"""The rules and prices that both kinds of community file share."""
