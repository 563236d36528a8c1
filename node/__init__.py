"""One member: meters, forecast, devices, bidding, negotiation and the agent that runs them."""
