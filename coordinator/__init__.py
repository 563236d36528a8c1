"""The market: slot cycle, auction, community clearing, settlement and the ledger."""
