"""What follows a fit: information criteria, comparison, checks, forecasts and backtests."""
