"""The live pages of a running community, and the API behind them. `feira.dashboard.serve` starts them."""
