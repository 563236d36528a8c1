"""Brazil's net metering: bills, credits, and the percentages to file. See docs/credits.md."""
