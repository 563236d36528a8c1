"""What a home expects, and what it means to do: forecast, plan and solver."""
