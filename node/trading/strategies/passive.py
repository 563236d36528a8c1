"""A member who stays out of the auction. Settlement still pools its meter with the neighbours'."""

from node.trading.strategies.strategy import Quote, Situation, Strategy


class Passive(Strategy):
    def quotes(self, situation: Situation) -> list[Quote]:
        return []
